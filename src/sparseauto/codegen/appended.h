/* Entries that arrive in order of their keys, and go straight to `values` from position `start` on. */
typedef struct { real *values; int64_t start, count, block; real identity; } appended;

INLINE void appended_open(appended *a, real *values, int64_t start, int64_t block, real identity) {
  *a = (appended){values, start, 0, block, identity};
}

/* The position of `key`, which is new unless it is the `last` one. */
INLINE int64_t appended_touch(appended *a, int64_t *last, const int64_t *key, int width) {
  int same = 1;
  for (int k = 0; k < width; k++) same &= last[k] == key[k], last[k] = key[k];
  if (!same) {
    for (int64_t b = 0; b < a->block; b++) a->values[(a->start + a->count) * a->block + b] = a->identity;
    a->count++;
  }
  return a->start + a->count - 1;
}
