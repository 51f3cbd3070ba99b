// Y(i,f) = sum(j, softmax(j in G(i,j), a(i) + b(j)) * V(j,f))
//
// for a few rows of i at a time:
//   for i:
//     for j in G:
//       Y_2(i) max= stored(G(i,j)) * (a(i) + b(j))
//   for i:
//     for j in G:
//       Y_5(i,j) += exp(a(i) + b(j) - Y_2(i))
//   for i:
//     for j in G:
//       Y_6(i) += Y_5(i,j)
//   for i:
//     for f [vector 2]:
//       for j in G:
//         Y(i,f) += Y_5(i,j) / Y_6(i) * V(j,f)

// for i:
//   for j in G:
//     Y_2(i) max= stored(G(i,j)) * (a(i) + b(j))
struct __attribute__((may_alias)) stage0_arguments {
  const int32_t *G_pos1;
  const int32_t *G_crd1;
  const real *a_values;
  const real *b_values;
  int64_t weight0;
  int64_t weight1;
};

int stage0(const struct stage0_arguments *arg, char *scratch, real *restrict target, int64_t begin, int64_t end, int64_t first, int64_t last) {
  const int32_t *G_pos1 = arg->G_pos1;
  const int32_t *G_crd1 = arg->G_crd1;
  const real *a_values = arg->a_values;
  const real *b_values = arg->b_values;
  for (int64_t i_at1 = begin; i_at1 < end; i_at1++) {
    real max1 = (real)-__builtin_inf();
    for (int64_t p1 = MAX(G_pos1[i_at1], first), p1_end = MIN(G_pos1[i_at1 + 1], last); p1 < p1_end; p1++) {
      const int64_t j_at1 = G_crd1[p1];
      max1 = maximum_1(max1, a_values[i_at1] + b_values[j_at1]);
    }
    real total1 = max1;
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
  const int32_t *G_pos1 = arg->G_pos1;
  return G_pos1[row];
}

// for i:
//   for j in G:
//     Y_5(i,j) += exp(a(i) + b(j) - Y_2(i))
struct __attribute__((may_alias)) stage1_arguments {
  const int32_t *G_pos1;
  const int32_t *G_crd1;
  const real *a_values;
  const real *b_values;
  const real *Y2_values;
  int64_t weight0;
  int64_t weight1;
};

int stage1(const struct stage1_arguments *arg, char *scratch, real *restrict target, int64_t begin, int64_t end, int64_t first, int64_t last) {
  const int32_t *G_pos1 = arg->G_pos1;
  const int32_t *G_crd1 = arg->G_crd1;
  const real *a_values = arg->a_values;
  const real *b_values = arg->b_values;
  const real *Y2_values = arg->Y2_values;
  if (begin < end) {
    int64_t row1 = begin;
    const int64_t end1 = G_pos1[end];
    for (int64_t batch1 = G_pos1[begin]; batch1 < end1; batch1 += 256) {
      const int64_t limit1 = MIN(batch1 + 256, end1);
      int32_t rows1[272] __attribute__((aligned(64)));
      list_rows(rows1, &row1, G_pos1, batch1, limit1);
      int64_t p1 = batch1;
      for (; p1 < limit1 - 7; p1 += 8) {
        *(v8 *)&target[p1] = exp_8((v8){a_values[rows1[p1 - batch1]], a_values[rows1[p1 + 1 - batch1]], a_values[rows1[p1 + 2 - batch1]], a_values[rows1[p1 + 3 - batch1]], a_values[rows1[p1 + 4 - batch1]], a_values[rows1[p1 + 5 - batch1]], a_values[rows1[p1 + 6 - batch1]], a_values[rows1[p1 + 7 - batch1]]} + (v8){b_values[G_crd1[p1]], b_values[G_crd1[p1 + 1]], b_values[G_crd1[p1 + 2]], b_values[G_crd1[p1 + 3]], b_values[G_crd1[p1 + 4]], b_values[G_crd1[p1 + 5]], b_values[G_crd1[p1 + 6]], b_values[G_crd1[p1 + 7]]} + (real)-1.0 * (v8){Y2_values[rows1[p1 - batch1]], Y2_values[rows1[p1 + 1 - batch1]], Y2_values[rows1[p1 + 2 - batch1]], Y2_values[rows1[p1 + 3 - batch1]], Y2_values[rows1[p1 + 4 - batch1]], Y2_values[rows1[p1 + 5 - batch1]], Y2_values[rows1[p1 + 6 - batch1]], Y2_values[rows1[p1 + 7 - batch1]]});
      }
      for (; p1 < limit1; p1++) {
        target[p1] = exp_1(a_values[rows1[p1 - batch1]] + b_values[G_crd1[p1]] + (real)-1.0 * Y2_values[rows1[p1 - batch1]]);
      }
    }
  }
  return 0;
}

int64_t stage1_work(const struct stage1_arguments *arg, int64_t row, int64_t fibre) {
  const int32_t *G_pos1 = arg->G_pos1;
  const int64_t weight0 = arg->weight0;
  const int64_t weight1 = arg->weight1;
  return weight0 * row + weight1 * (int64_t)G_pos1[row];
}

// for i:
//   for j in G:
//     Y_6(i) += Y_5(i,j)
struct __attribute__((may_alias)) stage2_arguments {
  const int32_t *G_pos1;
  const real *Y5_values;
  int64_t weight0;
  int64_t weight1;
};

int stage2(const struct stage2_arguments *arg, char *scratch, real *restrict target, int64_t begin, int64_t end, int64_t first, int64_t last) {
  const int32_t *G_pos1 = arg->G_pos1;
  const real *Y5_values = arg->Y5_values;
  for (int64_t i_at1 = begin; i_at1 < end; i_at1++) {
    real sum1 = 0;
    real carry1[3] __attribute__((aligned(64)));
    int carried1 = 0;
    int64_t from1 = G_pos1[i_at1];
    const int64_t end1 = G_pos1[i_at1 + 1];
    for (;;) {
      int64_t limit1 = end1;
      if (RARELY(end1 - from1 > 128)) {
        limit1 = from1 + 128;
      }
      for (int64_t p1 = from1; p1 < limit1; p1++) {
        sum1 += Y5_values[p1];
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

int64_t stage2_work(const struct stage2_arguments *arg, int64_t row, int64_t fibre) {
  const int32_t *G_pos1 = arg->G_pos1;
  const int64_t weight0 = arg->weight0;
  const int64_t weight1 = arg->weight1;
  return weight0 * row + weight1 * (int64_t)G_pos1[row];
}

// for i:
//   for f [vector 2]:
//     for j in G:
//       Y(i,f) += Y_5(i,j) / Y_6(i) * V(j,f)
struct __attribute__((may_alias)) stage3_arguments {
  const int32_t *G_pos1;
  const int32_t *G_crd1;
  const real *Y5_values;
  const real *V_values;
  const real *Y6_values;
  int64_t weight0;
  int64_t weight1;
};

int stage3(const struct stage3_arguments *arg, char *scratch, real *restrict target, int64_t begin, int64_t end, int64_t first, int64_t last) {
  const int32_t *G_pos1 = arg->G_pos1;
  const int32_t *G_crd1 = arg->G_crd1;
  const real *Y5_values = arg->Y5_values;
  const real *V_values = arg->V_values;
  const real *Y6_values = arg->Y6_values;
  for (int64_t i_at1 = begin; i_at1 < end; i_at1++) {
    int reached1 = 0;
    v8 sum1 = (v8){0};
    v8 sum2 = (v8){0};
    reached1 = reached1 | (G_pos1[i_at1] < G_pos1[i_at1 + 1]);
    for (int64_t p1 = G_pos1[i_at1], p1_end = G_pos1[i_at1 + 1]; p1 < p1_end; p1++) {
      const int64_t j_at1 = G_crd1[p1];
      const real x1 = Y5_values[p1];
      sum1 += x1 * *(v8 *)&V_values[j_at1 * 16];
      sum2 += x1 * *(v8 *)&V_values[j_at1 * 16 + 8];
    }
    v8 total1_0 = sum1;
    v8 total1_1 = sum2;
    if (reached1) {
      const real x2 = Y6_values[i_at1];
      total1_0 = total1_0 / x2;
      total1_1 = total1_1 / x2;
    }
    *(v8 *)&target[i_at1 * 16] = total1_0;
    *(v8 *)&target[i_at1 * 16 + 8] = total1_1;
  }
  return 0;
}

int64_t stage3_work(const struct stage3_arguments *arg, int64_t row, int64_t fibre) {
  const int32_t *G_pos1 = arg->G_pos1;
  const int64_t weight0 = arg->weight0;
  const int64_t weight1 = arg->weight1;
  return weight0 * row + weight1 * (int64_t)G_pos1[row];
}
