// A(i,l) = B(i,j) * C(j,k) * D(k,l)
//
// T1(j,l) = 0
// for j [unroll 6]:
//   for l [vector 2]:
//     for k:
//       T1(j,l) += C(j,k) * D(k,l)
// for i:
//   for l [vector 2]:
//     for j in B:
//       A(i,l) += B(i,j) * T1(j,l)

// for j [unroll 6]:
//   for l [vector 2]:
//     for k:
//       T1(j,l) += C(j,k) * D(k,l)
struct __attribute__((may_alias)) stage0_arguments {
  const real *C_values;
  const real *D_values;
};

int stage0(const struct stage0_arguments *arg, char *scratch, real *restrict target, int64_t begin, int64_t end, int64_t first, int64_t last) {
  const real *C_values = arg->C_values;
  const real *D_values = arg->D_values;
  int64_t j_at1 = begin;
  for (; j_at1 < end - 5; j_at1 += 6) {
    v8 sum1 = (v8){0};
    v8 sum2 = (v8){0};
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
    for (int64_t k_at1 = 0; k_at1 < 16; k_at1++) {
      const real x1 = C_values[j_at1 * 16 + k_at1];
      const v8 x2 = *(v8 *)&D_values[k_at1 * 16];
      sum1 += x1 * x2;
      const v8 x3 = *(v8 *)&D_values[k_at1 * 16 + 8];
      sum2 += x1 * x3;
      const real x4 = C_values[(j_at1 + 1) * 16 + k_at1];
      sum3 += x4 * x2;
      sum4 += x4 * x3;
      const real x5 = C_values[(j_at1 + 2) * 16 + k_at1];
      sum5 += x5 * x2;
      sum6 += x5 * x3;
      const real x6 = C_values[(j_at1 + 3) * 16 + k_at1];
      sum7 += x6 * x2;
      sum8 += x6 * x3;
      const real x7 = C_values[(j_at1 + 4) * 16 + k_at1];
      sum9 += x7 * x2;
      sum10 += x7 * x3;
      const real x8 = C_values[(j_at1 + 5) * 16 + k_at1];
      sum11 += x8 * x2;
      sum12 += x8 * x3;
    }
    v8 total1_0_0 = sum1;
    v8 total1_1_0 = sum2;
    v8 total1_0_1 = sum3;
    v8 total1_1_1 = sum4;
    v8 total1_0_2 = sum5;
    v8 total1_1_2 = sum6;
    v8 total1_0_3 = sum7;
    v8 total1_1_3 = sum8;
    v8 total1_0_4 = sum9;
    v8 total1_1_4 = sum10;
    v8 total1_0_5 = sum11;
    v8 total1_1_5 = sum12;
    *(v8 *)&target[j_at1 * 16] = total1_0_0;
    *(v8 *)&target[j_at1 * 16 + 8] = total1_1_0;
    *(v8 *)&target[(j_at1 + 1) * 16] = total1_0_1;
    *(v8 *)&target[(j_at1 + 1) * 16 + 8] = total1_1_1;
    *(v8 *)&target[(j_at1 + 2) * 16] = total1_0_2;
    *(v8 *)&target[(j_at1 + 2) * 16 + 8] = total1_1_2;
    *(v8 *)&target[(j_at1 + 3) * 16] = total1_0_3;
    *(v8 *)&target[(j_at1 + 3) * 16 + 8] = total1_1_3;
    *(v8 *)&target[(j_at1 + 4) * 16] = total1_0_4;
    *(v8 *)&target[(j_at1 + 4) * 16 + 8] = total1_1_4;
    *(v8 *)&target[(j_at1 + 5) * 16] = total1_0_5;
    *(v8 *)&target[(j_at1 + 5) * 16 + 8] = total1_1_5;
  }
  for (; j_at1 < end; j_at1++) {
    v8 sum13 = (v8){0};
    v8 sum14 = (v8){0};
    for (int64_t k_at1 = 0; k_at1 < 16; k_at1++) {
      const real x9 = C_values[j_at1 * 16 + k_at1];
      sum13 += x9 * *(v8 *)&D_values[k_at1 * 16];
      sum14 += x9 * *(v8 *)&D_values[k_at1 * 16 + 8];
    }
    v8 total1_0_0 = sum13;
    v8 total1_1_0 = sum14;
    *(v8 *)&target[j_at1 * 16] = total1_0_0;
    *(v8 *)&target[j_at1 * 16 + 8] = total1_1_0;
  }
  return 0;
}

// for i:
//   for l [vector 2]:
//     for j in B:
//       A(i,l) += B(i,j) * T1(j,l)
struct __attribute__((may_alias)) stage1_arguments {
  const int32_t *B_pos1;
  const int32_t *B_crd1;
  const real *B_values;
  const real *T1_values;
  int64_t weight0;
  int64_t weight1;
};

int stage1(const struct stage1_arguments *arg, char *scratch, real *restrict target, int64_t begin, int64_t end, int64_t first, int64_t last) {
  const int32_t *B_pos1 = arg->B_pos1;
  const int32_t *B_crd1 = arg->B_crd1;
  const real *B_values = arg->B_values;
  const real *T1_values = arg->T1_values;
  for (int64_t i_at1 = begin; i_at1 < end; i_at1++) {
    v8 sum1 = (v8){0};
    v8 sum2 = (v8){0};
    for (int64_t p1 = MAX(B_pos1[i_at1], first), p1_end = MIN(B_pos1[i_at1 + 1], last); p1 < p1_end; p1++) {
      const int64_t j_at1 = B_crd1[p1];
      const real x1 = B_values[p1];
      sum1 += x1 * *(v8 *)&T1_values[j_at1 * 16];
      sum2 += x1 * *(v8 *)&T1_values[j_at1 * 16 + 8];
    }
    v8 total1_0 = sum1;
    v8 total1_1 = sum2;
    *(v8 *)&target[i_at1 * 16] = total1_0;
    *(v8 *)&target[i_at1 * 16 + 8] = total1_1;
  }
  return 0;
}

int64_t stage1_work(const struct stage1_arguments *arg, int64_t row, int64_t fibre) {
  const int64_t weight0 = arg->weight0;
  const int64_t weight1 = arg->weight1;
  return weight0 * row + weight1 * fibre;
}

int64_t stage1_fibre(const struct stage1_arguments *arg, int64_t row) {
  const int32_t *B_pos1 = arg->B_pos1;
  return B_pos1[row];
}
