/* Adds `count` sums to running totals and keeps what rounding loses, as Kahan does.
 * `state` holds the sums, then the totals, then the losses. */
OUT_OF_LINE void carry(real *state, int *carried, int64_t count) {
  real *total = state + count, *lost = total + count;
  if (!*carried) __builtin_memset(total, 0, 2 * count * sizeof(real));
  for (int64_t e = 0; e < count; e++) {
    const real part = state[e] + lost[e], sum = total[e] + part;
    lost[e] = sum - sum == 0 ? part - (sum - total[e]) : 0;
    total[e] = sum;
  }
  *carried = 1;
}
