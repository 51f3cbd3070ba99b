/* Lists the row of each position in [start, stop), beginning the search at `*row`. Most rows are short,
 * so each is written 16 times without a branch, and the next one overwrites what was too much. */
INLINE void list_rows(int32_t *rows, int64_t *row, const int32_t *pos, int64_t start, int64_t stop) {
  typedef int32_t octet __attribute__((vector_size(32), aligned(4), may_alias));
  for (int64_t at = start;; ++*row) {
    const int64_t next = MIN(pos[*row + 1], stop);
    const octet same = (octet){0} + (int32_t)*row;
    do *(octet *)(rows + (at - start)) = *(octet *)(rows + (at - start) + 8) = same;
    while ((at += 16) < next);
    if (next == stop) return;
    at = MAX(next, start);
  }
}
