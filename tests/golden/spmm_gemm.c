// A(i,l) = B(i,j) * C(j,k) * D(k,l)
//
// for i [tile 48]:
//   T1(i,k) = 0
//   for i:
//     for k [vector 2]:
//       for j in B:
//         T1(i,k) += B(i,j) * C(j,k)
//   for i [unroll 6]:
//     for l [vector 2]:
//       for k:
//         A(i,l) += T1(i,k) * D(k,l)

// for i [tile 48]:
//   T1(i,k) = 0
//   for i:
//     for k [vector 2]:
//       for j in B:
//         T1(i,k) += B(i,j) * C(j,k)
//   for i [unroll 6]:
//     for l [vector 2]:
//       for k:
//         A(i,l) += T1(i,k) * D(k,l)
struct __attribute__((may_alias)) stage0_arguments {
  const int32_t *B_pos1;
  const int32_t *B_crd1;
  const real *B_values;
  const real *C_values;
  const real *D_values;
  int64_t weight0;
  int64_t weight1;
};

int stage0(const struct stage0_arguments *arg, char *scratch, real *restrict target, int64_t begin, int64_t end, int64_t first, int64_t last) {
  const int32_t *B_pos1 = arg->B_pos1;
  const int32_t *B_crd1 = arg->B_crd1;
  const real *B_values = arg->B_values;
  const real *C_values = arg->C_values;
  const real *D_values = arg->D_values;
  for (int64_t i_at1 = begin; i_at1 < end; i_at1 += 48) {
    const int64_t end1 = MIN(i_at1 + 48, end);
    real T1_values1[768] __attribute__((aligned(64)));
    for (int64_t i_at2 = i_at1; i_at2 < end1; i_at2++) {
      v8 sum1 = (v8){0};
      v8 sum2 = (v8){0};
      for (int64_t p1 = MAX(B_pos1[i_at2], first), p1_end = MIN(B_pos1[i_at2 + 1], last); p1 < p1_end; p1++) {
        const int64_t j_at1 = B_crd1[p1];
        const real x1 = B_values[p1];
        sum1 += x1 * *(v8 *)&C_values[j_at1 * 16];
        sum2 += x1 * *(v8 *)&C_values[j_at1 * 16 + 8];
      }
      v8 total1_0 = sum1;
      v8 total1_1 = sum2;
      *(v8 *)&T1_values1[(i_at2 - i_at1) * 16] = total1_0;
      *(v8 *)&T1_values1[(i_at2 - i_at1) * 16 + 8] = total1_1;
    }
    int64_t i_at3 = i_at1;
    for (; i_at3 < end1 - 5; i_at3 += 6) {
      v8 sum3 = (v8){0};
      v8 sum4 = (v8){0};
      v8 sum5 = (v8){0};
      v8 sum6 = (v8){0};
      v8 sum7 = (v8){0};
      v8 sum8 = (v8){0};
      v8 sum9 = (v8){0};
      v8 sum10 = (v8){0};
      v8 sum11 = (v8){0};
      v8 sum12 = (v8){0};
      v8 sum13 = (v8){0};
      v8 sum14 = (v8){0};
      for (int64_t k_at2 = 0; k_at2 < 16; k_at2++) {
        const real x2 = T1_values1[(i_at3 - i_at1) * 16 + k_at2];
        const v8 x3 = *(v8 *)&D_values[k_at2 * 16];
        sum3 += x2 * x3;
        const v8 x4 = *(v8 *)&D_values[k_at2 * 16 + 8];
        sum4 += x2 * x4;
        const real x5 = T1_values1[(i_at3 + 1 - i_at1) * 16 + k_at2];
        sum5 += x5 * x3;
        sum6 += x5 * x4;
        const real x6 = T1_values1[(i_at3 + 2 - i_at1) * 16 + k_at2];
        sum7 += x6 * x3;
        sum8 += x6 * x4;
        const real x7 = T1_values1[(i_at3 + 3 - i_at1) * 16 + k_at2];
        sum9 += x7 * x3;
        sum10 += x7 * x4;
        const real x8 = T1_values1[(i_at3 + 4 - i_at1) * 16 + k_at2];
        sum11 += x8 * x3;
        sum12 += x8 * x4;
        const real x9 = T1_values1[(i_at3 + 5 - i_at1) * 16 + k_at2];
        sum13 += x9 * x3;
        sum14 += x9 * x4;
      }
      v8 total2_0_0 = sum3;
      v8 total2_1_0 = sum4;
      v8 total2_0_1 = sum5;
      v8 total2_1_1 = sum6;
      v8 total2_0_2 = sum7;
      v8 total2_1_2 = sum8;
      v8 total2_0_3 = sum9;
      v8 total2_1_3 = sum10;
      v8 total2_0_4 = sum11;
      v8 total2_1_4 = sum12;
      v8 total2_0_5 = sum13;
      v8 total2_1_5 = sum14;
      *(v8 *)&target[i_at3 * 16] = total2_0_0;
      *(v8 *)&target[i_at3 * 16 + 8] = total2_1_0;
      *(v8 *)&target[(i_at3 + 1) * 16] = total2_0_1;
      *(v8 *)&target[(i_at3 + 1) * 16 + 8] = total2_1_1;
      *(v8 *)&target[(i_at3 + 2) * 16] = total2_0_2;
      *(v8 *)&target[(i_at3 + 2) * 16 + 8] = total2_1_2;
      *(v8 *)&target[(i_at3 + 3) * 16] = total2_0_3;
      *(v8 *)&target[(i_at3 + 3) * 16 + 8] = total2_1_3;
      *(v8 *)&target[(i_at3 + 4) * 16] = total2_0_4;
      *(v8 *)&target[(i_at3 + 4) * 16 + 8] = total2_1_4;
      *(v8 *)&target[(i_at3 + 5) * 16] = total2_0_5;
      *(v8 *)&target[(i_at3 + 5) * 16 + 8] = total2_1_5;
    }
    for (; i_at3 < end1; i_at3++) {
      v8 sum15 = (v8){0};
      v8 sum16 = (v8){0};
      for (int64_t k_at2 = 0; k_at2 < 16; k_at2++) {
        const real x10 = T1_values1[(i_at3 - i_at1) * 16 + k_at2];
        sum15 += x10 * *(v8 *)&D_values[k_at2 * 16];
        sum16 += x10 * *(v8 *)&D_values[k_at2 * 16 + 8];
      }
      v8 total2_0_0 = sum15;
      v8 total2_1_0 = sum16;
      *(v8 *)&target[i_at3 * 16] = total2_0_0;
      *(v8 *)&target[i_at3 * 16 + 8] = total2_1_0;
    }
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
