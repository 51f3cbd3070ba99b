/* A counting sort of a matrix's entries by row. Each thread takes one stretch of the entries. */
#include <stdint.h>

#define AHEAD 24 /* entries; far enough for a line of the result to arrive from memory */

/* Laid out as `csr.py` packs it. */
typedef struct {
  const int32_t *rows, *columns;
  const uint64_t *values; /* NULL for a pattern */
  int64_t begin, end, mirror; /* With `mirror`, an entry off the diagonal also stands for its image. */
  int32_t *places;            /* for each row: this stretch's count, and later where its next entry goes */
  int32_t *sorted_columns;
  uint64_t *sorted_values;
} Stretch;

/* Count the entries of each row. Return whether the rows ascend, from the entry before the stretch on. */
int sa_count(const Stretch *restrict stretch) {
  const int32_t *const rows = stretch->rows, *const columns = stretch->columns;
  int32_t *const counts = stretch->places;
  int32_t last = stretch->begin ? rows[stretch->begin - 1] : 0;
  int ascend = 1;
  for (int64_t entry = stretch->begin; entry < stretch->end; last = rows[entry++]) {
    ascend &= last <= rows[entry];
    counts[rows[entry]]++;
    if (stretch->mirror) counts[columns[entry]] += rows[entry] != columns[entry];
  }
  return ascend;
}

static inline void place(const Stretch *restrict stretch, int32_t row, int32_t column, int64_t entry) {
  const int32_t to = stretch->places[row]++;
  stretch->sorted_columns[to] = column;
  if (stretch->values) stretch->sorted_values[to] = stretch->values[entry];
}

int sa_place(const Stretch *restrict stretch) {
  const int32_t *const rows = stretch->rows, *const columns = stretch->columns;
  for (int64_t entry = stretch->begin; entry < stretch->end; entry++) {
    if (entry + 2 * AHEAD < stretch->end) {
      const int32_t soon = stretch->places[rows[entry + AHEAD]];
      __builtin_prefetch(stretch->places + rows[entry + 2 * AHEAD], 1);
      __builtin_prefetch(stretch->sorted_columns + soon, 1);
      if (stretch->values) __builtin_prefetch(stretch->sorted_values + soon, 1);
    }
    place(stretch, rows[entry], columns[entry], entry);
    if (stretch->mirror && rows[entry] != columns[entry]) place(stretch, columns[entry], rows[entry], entry);
  }
  return 0;
}
