// A(i) = B(i,j) * C(j)
//
// for i:
//   for j in B:
//     A(i) += B(i,j) * C(j)

// for i:
//   for j in B:
//     A(i) += B(i,j) * C(j)
struct __attribute__((may_alias)) stage0_arguments {
  const int32_t *B_pos1;
  const int32_t *B_crd1;
  const real *B_values;
  const real *C_values;
  int64_t weight0;
  int64_t weight1;
};

int stage0(const struct stage0_arguments *arg, char *scratch, real *restrict target, int64_t begin, int64_t end, int64_t first, int64_t last) {
  const int32_t *B_pos1 = arg->B_pos1;
  const int32_t *B_crd1 = arg->B_crd1;
  const real *B_values = arg->B_values;
  const real *C_values = arg->C_values;
  for (int64_t i_at1 = begin; i_at1 < end; i_at1++) {
    real sum1 = 0;
    real carry1[3] __attribute__((aligned(64)));
    int carried1 = 0;
    int64_t from1 = MAX(B_pos1[i_at1], first);
    const int64_t end1 = MIN(B_pos1[i_at1 + 1], last);
    for (;;) {
      int64_t limit1 = end1;
      if (RARELY(end1 - from1 > 128)) {
        limit1 = from1 + 128;
      }
      for (int64_t p1 = from1; p1 < limit1; p1++) {
        const int64_t j_at1 = B_crd1[p1];
        sum1 += B_values[p1] * C_values[j_at1];
      }
      if (RARELY(limit1 < end1)) {
        carry1[0] = sum1;
        carry(carry1, &carried1, 1);
        sum1 = 0;
        from1 = limit1;
      } else {
        break;
      }
    }
    if (RARELY(carried1)) {
      sum1 += carry1[1];
    }
    real total1 = sum1;
    target[i_at1] = total1;
  }
  return 0;
}

int64_t stage0_work(const struct stage0_arguments *arg, int64_t row, int64_t fibre) {
  const int64_t weight0 = arg->weight0;
  const int64_t weight1 = arg->weight1;
  return weight0 * row + weight1 * fibre;
}

int64_t stage0_fibre(const struct stage0_arguments *arg, int64_t row) {
  const int32_t *B_pos1 = arg->B_pos1;
  return B_pos1[row];
}
