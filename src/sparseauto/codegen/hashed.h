/* A hash table from keys of `width` coordinates to positions, given out in order of arrival. */
void *calloc(size_t, size_t), *realloc(void *, size_t), free(void *);
void qsort(void *, size_t, size_t, int (*)(const void *, const void *));

typedef struct { int64_t position, bucket, width, key[]; } record;
typedef struct { int64_t *buckets, *records; real *values; int64_t count, capacity, block; real identity; } hashed;

INLINE void hashed_open(hashed *h, int64_t block, real identity) {
  *h = (hashed){.block = block, .identity = identity};
}

INLINE record *hashed_record(const hashed *h, int64_t number, int width) {
  return (record *)(h->records + number * (3 + width));
}

/* Field 0 of a record is its position, and the coordinates of its key start at field 3. */
INLINE int64_t hashed_field(const hashed *h, int64_t number, int width, int field) {
  return h->records[number * (3 + width) + field];
}

/* The bucket that holds `key`, or the empty one where it belongs. A bucket holds a position plus one. */
INLINE int64_t hashed_probe(const hashed *h, const int64_t *key, int width) {
  uint64_t hash = 0;
  for (int k = 0; k < width; k++) hash = (hash ^ hash >> 32 ^ key[k]) * 0x9E3779B97F4A7C15u;
  const int64_t mask = 2 * h->capacity - 1;
  for (int64_t bucket = hash >> __builtin_clzll(mask);; bucket = (bucket + 1) & mask) {
    if (!h->buckets[bucket]) return bucket;
    const record *held = hashed_record(h, h->buckets[bucket] - 1, width);
    int same = 1;
    for (int k = 0; k < width; k++) same &= held->key[k] == key[k];
    if (same) return bucket;
  }
}

static int hashed_grow(hashed *h, int width) {
  const int64_t capacity = MAX(2 * h->capacity, 4);
  int64_t *records = realloc(h->records, capacity * (3 + width) * sizeof(int64_t));
  if (records) h->records = records;
  real *values = realloc(h->values, (capacity * h->block + 1) * sizeof(real));
  if (values) h->values = values;
  free(h->buckets);
  h->buckets = calloc(2 * capacity, sizeof(int64_t));
  if (!records || !values || !h->buckets) return 0;
  h->capacity = capacity;
  for (int64_t e = 0; e < h->count; e++) {
    record *held = hashed_record(h, e, width);
    h->buckets[held->bucket = hashed_probe(h, held->key, width)] = e + 1;
  }
  return 1;
}

INLINE int64_t hashed_find(const hashed *h, const int64_t *key, int width) {
  return h->count ? h->buckets[hashed_probe(h, key, width)] - 1 : -1;
}

/* The position of `key`, new if need be, or -1 if memory has run out. */
INLINE int64_t hashed_touch(hashed *h, const int64_t *key, int width) {
  if (h->count == h->capacity && !hashed_grow(h, width)) return -1;
  const int64_t bucket = hashed_probe(h, key, width);
  if (!h->buckets[bucket]) {
    record *made = hashed_record(h, h->count, width);
    *made = (record){h->count, bucket, width};
    for (int k = 0; k < width; k++) made->key[k] = key[k];
    for (int64_t b = 0; b < h->block; b++) h->values[h->count * h->block + b] = h->identity;
    h->buckets[bucket] = ++h->count;
  }
  return h->buckets[bucket] - 1;
}

static int record_order(const void *left, const void *right) {
  const record *a = left, *b = right;
  for (int k = 0; k < a->width; k++)
    if (a->key[k] != b->key[k]) return a->key[k] < b->key[k] ? -1 : 1;
  return 0;
}

/* After this the table can only be read record by record, and cleared. */
INLINE void hashed_sort(hashed *h, int width) {
  if (h->count > 1) qsort(h->records, h->count, (3 + width) * sizeof(int64_t), record_order);
}

INLINE void hashed_clear(hashed *h, int width) {
  for (int64_t e = 0; e < h->count; e++) h->buckets[hashed_record(h, e, width)->bucket] = 0;
  h->count = 0;
}

INLINE void hashed_close(hashed *h) {
  free(h->buckets);
  free(h->records);
  free(h->values);
}
