/* Rearranges a CSR matrix into the slices that ir/slices.py describes. slicing.py defines HEIGHT and WINDOW. */
#include <stdint.h>

typedef struct {
  int64_t row_count, column_bytes, value_bytes; /* without values, value_bytes is 0 */
  const int32_t *pos, *crd;
  const char *values;
  int32_t *windows; /* for each window, its first slice and its first single row; both count in `starts` */
  uint8_t *rows;    /* the rows of each window in their new order */
  int32_t *starts;  /* the first entry of each slice or single row */
  char *columns, *moved;
} matrix;

/* Sorts the rows of a window by length, by counting. Those of WINDOW entries or more stay in their order. */
static void sort_rows(const int32_t *pos, int count, uint8_t *order) {
  int next[WINDOW + 2] = {0}, lengths[WINDOW];
  for (int r = 0; r < count; r++) lengths[r] = pos[r + 1] - pos[r] < WINDOW ? pos[r + 1] - pos[r] : WINDOW;
  for (int r = 0; r < count; r++) next[lengths[r] + 1]++;
  for (int length = 0; length < WINDOW; length++) next[length + 1] += next[length];
  for (int r = 0; r < count; r++) order[next[lengths[r]]++] = r;
}

#define MOVE(type, to, source_type, from) \
  for (int64_t k = 0; k < length; k++) ((type *)(to))[start + k * step] = ((const source_type *)(from))[first + k]

/* Moves the entries of a row to `start`, `start + step` and so on. */
static void move_row(const matrix *m, int64_t row, int64_t start, int64_t step) {
  const int64_t first = m->pos[row], length = m->pos[row + 1] - first;
  if (m->column_bytes == 2) MOVE(uint16_t, m->columns, int32_t, m->crd);
  else MOVE(int32_t, m->columns, int32_t, m->crd);
  switch (m->value_bytes) {
  case 1: MOVE(uint8_t, m->moved, uint8_t, m->values); break;
  case 2: MOVE(uint16_t, m->moved, uint16_t, m->values); break;
  case 4: MOVE(uint32_t, m->moved, uint32_t, m->values); break;
  case 8: MOVE(uint64_t, m->moved, uint64_t, m->values); break;
  }
}

/* Returns how many slices and single rows there are. */
int slice_rows(const matrix *m) {
  int32_t units = 0, start = 0, *window = m->windows;
  for (int64_t top = 0; top < m->row_count; top += WINDOW) {
    const int count = m->row_count - top < WINDOW ? m->row_count - top : WINDOW;
    const int32_t *pos = m->pos + top;
    uint8_t order[WINDOW], single[WINDOW], *rows = m->rows + top;
    int singles = 0;
    sort_rows(pos, count, order);
    *window++ = units;
    for (int at = 0; at < count;) {
      const int32_t length = pos[order[at] + 1] - pos[order[at]];
      int alike = 1;
      while (alike < HEIGHT && at + alike < count && pos[order[at + alike] + 1] - pos[order[at + alike]] == length) alike++;
      if (alike < HEIGHT) {
        while (alike--) single[singles++] = order[at++];
        continue;
      }
      for (int lane = 0; lane < HEIGHT; lane++) move_row(m, top + (*rows++ = order[at++]), start + lane, HEIGHT);
      m->starts[units++] = start, start += HEIGHT * length;
    }
    *window++ = units;
    for (int n = 0; n < singles; n++) {
      move_row(m, top + (*rows++ = single[n]), start, 1);
      m->starts[units++] = start, start += pos[single[n] + 1] - pos[single[n]];
    }
  }
  *window = units, m->starts[units] = start;
  return units;
}
