/* Rearranges a CSR matrix as ir/slices.py describes. slicing.py defines that module's constants. */
#include <stdint.h>

typedef struct { int32_t blocks, slices, singles, shift; } window;

typedef struct {
  int64_t row_count, column_bytes, value_bytes; /* without values, value_bytes is 0 */
  const int32_t *pos, *crd;
  const char *values;
  window *windows;
  uint8_t *rows;
  int32_t *starts;
  char *columns, *moved;
} matrix;

#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define LENGTH(row) (pos[(row) + 1] - pos[row])
#define MOVE(type, to, source_type, from) \
  for (int64_t k = 0; k < length; k++) ((type *)(to))[start + k * step] = ((const source_type *)(from))[first + k]

/* These two move a row's entries to `start`, `start + step` and so on. */
static void move_columns(const matrix *m, int64_t row, int64_t start, int64_t step) {
  const int64_t first = m->pos[row], length = m->pos[row + 1] - first;
  if (m->column_bytes == 2) MOVE(uint16_t, m->columns, int32_t, m->crd);
  else MOVE(int32_t, m->columns, int32_t, m->crd);
}

static void move_values(const matrix *m, int64_t row, int64_t start, int64_t step) {
  const int64_t first = m->pos[row], length = m->pos[row + 1] - first;
  switch (m->value_bytes) {
  case 1: MOVE(uint8_t, m->moved, uint8_t, m->values); break;
  case 2: MOVE(uint16_t, m->moved, uint16_t, m->values); break;
  case 4: MOVE(uint32_t, m->moved, uint32_t, m->values); break;
  case 8: MOVE(uint64_t, m->moved, uint64_t, m->values); break;
  }
}

/* Returns how many of the `most` rows that begin at `pos` have the columns of the first. */
static int count_twins(const int32_t *pos, const int32_t *crd, int most) {
  int count = 1;
  for (; count < most && LENGTH(0) >= BLOCK && LENGTH(count) == LENGTH(0); count++)
    for (int32_t k = 0; k < LENGTH(0); k++)
      if (crd[pos[0] + k] != crd[pos[count] + k]) return count;
  return count;
}

/* Sorts rows by length, by counting. Those of WINDOW entries or more stay in their order. */
static void sort_rows(const int32_t *pos, const uint8_t *rows, int count, uint8_t *sorted) {
  int next[WINDOW + 2] = {0};
  for (int n = 0; n < count; n++) next[MIN(LENGTH(rows[n]), WINDOW) + 1]++;
  for (int length = 0; length < WINDOW; length++) next[length + 1] += next[length];
  for (int n = 0; n < count; n++) sorted[next[MIN(LENGTH(rows[n]), WINDOW)]++] = rows[n];
}

/* Returns how many blocks, slices and single rows there are in all. */
int slice_rows(const matrix *m) {
  int32_t units = 0, start = 0, shift = 0;
  window *own = m->windows;
  for (int64_t top = 0; top < m->row_count; top += WINDOW, own++) {
    const int count = MIN(m->row_count - top, WINDOW);
    const int32_t *pos = m->pos + top;
    uint8_t left[WINDOW], sorted[WINDOW], *rows = m->rows + top;
    int others = 0, singles = 0;

    own->blocks = units, own->shift = shift;
    for (int row = 0, twins; row < count; row += twins) {
      if ((twins = count_twins(pos + row, m->crd, MIN(count - row, BLOCK))) < BLOCK - 1) {
        left[others++] = row, twins = 1;
        continue;
      }
      *rows++ = row, *rows++ = row + twins - 1;
      move_columns(m, top + row, start, 1);
      for (int lane = 0; lane < BLOCK; lane++) move_values(m, top + row + MIN(lane, twins - 1), start + shift + lane, BLOCK);
      m->starts[units++] = start, start += LENGTH(row), shift += (BLOCK - 1) * LENGTH(row);
    }

    own->slices = units;
    sort_rows(pos, left, others, sorted);
    for (int at = 0; at < others;) {
      const int32_t length = LENGTH(sorted[at]);
      int alike = 1;
      while (alike < HEIGHT && at + alike < others && LENGTH(sorted[at + alike]) == length) alike++;
      if (alike < HEIGHT) {
        while (alike--) left[singles++] = sorted[at++];
        continue;
      }
      for (int lane = 0; lane < HEIGHT; lane++) {
        const int64_t row = top + (*rows++ = sorted[at++]);
        move_columns(m, row, start + lane, HEIGHT), move_values(m, row, start + shift + lane, HEIGHT);
      }
      m->starts[units++] = start, start += HEIGHT * length;
    }

    own->singles = units;
    for (int n = 0; n < singles; n++) {
      const int64_t row = top + (*rows++ = left[n]);
      move_columns(m, row, start, 1), move_values(m, row, start + shift, 1);
      m->starts[units++] = start, start += LENGTH(left[n]);
    }
  }
  own->blocks = units, own->shift = shift, m->starts[units] = start;
  return units;
}
