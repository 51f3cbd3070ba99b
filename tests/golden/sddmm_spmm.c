// A(i,l) = B(i,j) * C(i,k) * D(j,k) * E(j,l)
//
// for i:
//   for l [vector 2]:
//     for j in B:
//       T1 = 0
//       for k [vector 2]:
//         T1 += C(i,k) * D(j,k)
//       A(i,l) += B(i,j) * T1 * E(j,l)

// for i:
//   for l [vector 2]:
//     for j in B:
//       T1 = 0
//       for k [vector 2]:
//         T1 += C(i,k) * D(j,k)
//       A(i,l) += B(i,j) * T1 * E(j,l)
struct __attribute__((may_alias)) stage0_arguments {
  const int32_t *B_pos1;
  const int32_t *B_crd1;
  const real *C_values;
  const real *D_values;
  const real *B_values;
  const real *E_values;
  int64_t weight0;
  int64_t weight1;
};

int stage0(const struct stage0_arguments *arg, char *scratch, real *restrict target, int64_t begin, int64_t end, int64_t first, int64_t last) {
  const int32_t *B_pos1 = arg->B_pos1;
  const int32_t *B_crd1 = arg->B_crd1;
  const real *C_values = arg->C_values;
  const real *D_values = arg->D_values;
  const real *B_values = arg->B_values;
  const real *E_values = arg->E_values;
  for (int64_t i_at1 = begin; i_at1 < end; i_at1++) {
    v8 sum2 = (v8){0};
    v8 sum3 = (v8){0};
    for (int64_t p1 = MAX(B_pos1[i_at1], first), p1_end = MIN(B_pos1[i_at1 + 1], last); p1 < p1_end; p1++) {
      const int64_t j_at1 = B_crd1[p1];
      real T1_value1 = 0;
      v8 sum1 = (v8){0};
      sum1 += *(v8 *)&C_values[i_at1 * 16] * *(v8 *)&D_values[j_at1 * 16];
      sum1 += *(v8 *)&C_values[i_at1 * 16 + 8] * *(v8 *)&D_values[j_at1 * 16 + 8];
      const v4 fold1 = SHUFFLE(v4, sum1, sum1, 0, 1, 2, 3) + SHUFFLE(v4, sum1, sum1, 4, 5, 6, 7);
      const v2 fold2 = SHUFFLE(v2, fold1, fold1, 0, 1) + SHUFFLE(v2, fold1, fold1, 2, 3);
      const real fold3 = fold2[0] + fold2[1];
      real total2 = fold3;
      T1_value1 = total2;
      const real x1 = B_values[p1] * T1_value1;
      sum2 += x1 * *(v8 *)&E_values[j_at1 * 16];
      sum3 += x1 * *(v8 *)&E_values[j_at1 * 16 + 8];
    }
    v8 total1_0 = sum2;
    v8 total1_1 = sum3;
    *(v8 *)&target[i_at1 * 16] = total1_0;
    *(v8 *)&target[i_at1 * 16 + 8] = total1_1;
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
