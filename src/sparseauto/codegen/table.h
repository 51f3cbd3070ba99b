/* A set of keys below `size`. A key belongs to it while its stamp is the current epoch, so clearing is
 * free. Every array has a cache line to spare: the epoch is kept there from one call to the next. */
typedef struct { uint32_t *stamps; int32_t *list; int64_t size, count; uint32_t epoch; } table;

INLINE void table_clear(table *t) {
  t->count = 0;
  if (__builtin_expect(++t->epoch == 0, 0)) {
    __builtin_memset(t->stamps, 0, t->size * sizeof(uint32_t));
    t->epoch = 1;
  }
}

INLINE void table_open(table *t, uint32_t *stamps, int32_t *list, int64_t size) {
  *t = (table){stamps, list, size, 0, stamps[size]};
  table_clear(t);
}

INLINE void table_close(table *t) { t->stamps[t->size] = t->epoch; }

INLINE int table_has(const table *t, int64_t key) { return t->stamps[key] == t->epoch; }

INLINE void table_touch(table *t, int64_t key, int listed) {
  if (listed) t->list[t->count] = key;
  t->count += !table_has(t, key);
  t->stamps[key] = t->epoch;
}

/* Sorts distinct keys. A few are ranked by counting, without a branch. More go through a bitmap, whose
 * non-zero words a second bitmap marks. `marks` has `size` bytes; it is zero before and after. */
static inline void table_sort(int32_t *list, uint64_t *marks, int64_t count, int64_t size) {
  enum { FEW = 32 };
  if (count <= FEW) {
    typedef int32_t octet __attribute__((vector_size(32), aligned(4), may_alias));
    int32_t keys[FEW] __attribute__((aligned(32))), ranks[FEW] __attribute__((aligned(32)));
    for (int64_t first = 0; first < count; first += 8) {
      const octet mine = *(const octet *)(list + first);
      octet rank = {0};
      for (int64_t e = 0; e < count; e++) rank -= mine > list[e];
      *(octet *)(keys + first) = mine;
      *(octet *)(ranks + first) = rank;
    }
    for (int64_t e = 0; e < count; e++) list[ranks[e]] = keys[e];
    return;
  }
  uint64_t *summary = marks + (size + 63) / 64;
  int32_t least = INT32_MAX, most = 0;
  for (int64_t e = 0; e < count; e++) {
    const int32_t key = list[e];
    marks[key >> 6] |= (uint64_t)1 << (key & 63);
    summary[key >> 12] |= (uint64_t)1 << (key >> 6 & 63);
    least = MIN(least, key);
    most = MAX(most, key);
  }
  for (int32_t group = least >> 12; group <= most >> 12; group++) {
    for (uint64_t words = summary[group]; words; words &= words - 1) {
      const int32_t word = group * 64 + __builtin_ctzll(words);
      for (uint64_t bits = marks[word]; bits; bits &= bits - 1) *list++ = word * 64 + __builtin_ctzll(bits);
      marks[word] = 0;
    }
    summary[group] = 0;
  }
}
