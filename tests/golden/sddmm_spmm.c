// A(i,l) = B(i,j) * C(i,k) * D(j,k) * E(j,l)
//
// for i:
//   for l [vector 2]:
//     for j in B [unroll 4]:
//       T1 = 0
//       for k [vector 2]:
//         T1 += C(i,k) * D(j,k)
//       A(i,l) += B(i,j) * T1 * E(j,l)

// for i:
//   for l [vector 2]:
//     for j in B [unroll 4]:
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
    v8 sum6 = (v8){0};
    v8 sum8 = (v8){0};
    v8 sum7 = (v8){0};
    v8 sum9 = (v8){0};
    int64_t p1 = MAX(B_pos1[i_at1], first);
    const int64_t end1 = MIN(B_pos1[i_at1 + 1], last);
    for (; p1 < end1 - 3; p1 += 4) {
      const int64_t j_at1_0 = B_crd1[p1];
      const int64_t j_at1_1 = B_crd1[p1 + 1];
      const int64_t j_at1_2 = B_crd1[p1 + 2];
      const int64_t j_at1_3 = B_crd1[p1 + 3];
      real T1_value1_0 = 0;
      real T1_value1_1 = 0;
      real T1_value1_2 = 0;
      real T1_value1_3 = 0;
      v8 sum1 = (v8){0};
      v8 sum2 = (v8){0};
      v8 sum3 = (v8){0};
      v8 sum4 = (v8){0};
      const v8 x1 = *(v8 *)&C_values[i_at1 * 16];
      sum1 += x1 * *(v8 *)&D_values[j_at1_0 * 16];
      const v8 x2 = *(v8 *)&C_values[i_at1 * 16 + 8];
      sum1 += x2 * *(v8 *)&D_values[j_at1_0 * 16 + 8];
      sum2 += x1 * *(v8 *)&D_values[j_at1_1 * 16];
      sum2 += x2 * *(v8 *)&D_values[j_at1_1 * 16 + 8];
      sum3 += x1 * *(v8 *)&D_values[j_at1_2 * 16];
      sum3 += x2 * *(v8 *)&D_values[j_at1_2 * 16 + 8];
      sum4 += x1 * *(v8 *)&D_values[j_at1_3 * 16];
      sum4 += x2 * *(v8 *)&D_values[j_at1_3 * 16 + 8];
      const v8 fold1 = SHUFFLE(v8, sum1, sum2, 0, 2, 8, 10, 4, 6, 12, 14) + SHUFFLE(v8, sum1, sum2, 1, 3, 9, 11, 5, 7, 13, 15);
      const v8 fold2 = SHUFFLE(v8, sum3, sum4, 0, 2, 8, 10, 4, 6, 12, 14) + SHUFFLE(v8, sum3, sum4, 1, 3, 9, 11, 5, 7, 13, 15);
      const v8 fold3 = SHUFFLE(v8, fold1, fold2, 0, 2, 8, 10, 4, 6, 12, 14) + SHUFFLE(v8, fold1, fold2, 1, 3, 9, 11, 5, 7, 13, 15);
      const v4 fold4 = SHUFFLE(v4, fold3, fold3, 0, 1, 2, 3) + SHUFFLE(v4, fold3, fold3, 4, 5, 6, 7);
      real total2_0 = fold4[0];
      real total2_1 = fold4[1];
      real total2_2 = fold4[2];
      real total2_3 = fold4[3];
      T1_value1_0 = total2_0;
      T1_value1_1 = total2_1;
      T1_value1_2 = total2_2;
      T1_value1_3 = total2_3;
      const v4 across1 = *(v4 *)&B_values[p1] * (v4){T1_value1_0, T1_value1_1, T1_value1_2, T1_value1_3};
      const real x3 = across1[0];
      sum6 += x3 * *(v8 *)&E_values[j_at1_0 * 16];
      sum7 += x3 * *(v8 *)&E_values[j_at1_0 * 16 + 8];
      const real x4 = across1[1];
      sum8 += x4 * *(v8 *)&E_values[j_at1_1 * 16];
      sum9 += x4 * *(v8 *)&E_values[j_at1_1 * 16 + 8];
      const real x5 = across1[2];
      sum6 += x5 * *(v8 *)&E_values[j_at1_2 * 16];
      sum7 += x5 * *(v8 *)&E_values[j_at1_2 * 16 + 8];
      const real x6 = across1[3];
      sum8 += x6 * *(v8 *)&E_values[j_at1_3 * 16];
      sum9 += x6 * *(v8 *)&E_values[j_at1_3 * 16 + 8];
    }
    for (; p1 < end1; p1++) {
      const int64_t j_at1_0 = B_crd1[p1];
      real T1_value1_0 = 0;
      v8 sum5 = (v8){0};
      sum5 += *(v8 *)&C_values[i_at1 * 16] * *(v8 *)&D_values[j_at1_0 * 16];
      sum5 += *(v8 *)&C_values[i_at1 * 16 + 8] * *(v8 *)&D_values[j_at1_0 * 16 + 8];
      const v4 fold5 = SHUFFLE(v4, sum5, sum5, 0, 1, 2, 3) + SHUFFLE(v4, sum5, sum5, 4, 5, 6, 7);
      const v2 fold6 = SHUFFLE(v2, fold5, fold5, 0, 1) + SHUFFLE(v2, fold5, fold5, 2, 3);
      const real fold7 = fold6[0] + fold6[1];
      real total2_0 = fold7;
      T1_value1_0 = total2_0;
      const real x7 = B_values[p1] * T1_value1_0;
      sum6 += x7 * *(v8 *)&E_values[j_at1_0 * 16];
      sum7 += x7 * *(v8 *)&E_values[j_at1_0 * 16 + 8];
    }
    v8 total1_0 = sum6 + sum8;
    v8 total1_1 = sum7 + sum9;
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
