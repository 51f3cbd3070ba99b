// A(i,k) = B(i,j) * C(j,k)
//
// for i:
//   for j in B:
//     for k in C:
//       A(i,k) += B(i,j) * C(j,k)

// for i:
//   for j in B:
//     for k in C:
//       A(i,k) += B(i,j) * C(j,k)
struct __attribute__((may_alias)) stage0_arguments {
  int64_t *A_pos0;
  int64_t k_extent;
  int64_t A_values;
  int64_t A_stamps;
  int64_t A_list;
  const int32_t *B_pos1;
  const int32_t *B_crd1;
  const int32_t *C_pos1;
  const int32_t *C_crd1;
  const real *B_values;
  const real *C_values;
  int64_t A_marks;
  int32_t *A_crd1;
  int64_t weight0;
  int64_t weight1;
};

int stage0(const struct stage0_arguments *arg, char *scratch, real *restrict target, int64_t begin, int64_t end, int64_t first, int64_t last) {
  int64_t *A_pos0 = arg->A_pos0;
  const int64_t k_extent = arg->k_extent;
  real *A_values = (void *)(scratch + arg->A_values);
  uint32_t *A_stamps = (void *)(scratch + arg->A_stamps);
  int32_t *A_list = (void *)(scratch + arg->A_list);
  const int32_t *B_pos1 = arg->B_pos1;
  const int32_t *B_crd1 = arg->B_crd1;
  const int32_t *C_pos1 = arg->C_pos1;
  const int32_t *C_crd1 = arg->C_crd1;
  const real *B_values = arg->B_values;
  const real *C_values = arg->C_values;
  uint64_t *A_marks = (void *)(scratch + arg->A_marks);
  int32_t *A_crd1 = arg->A_crd1;
  table A_space1 = {0};
  table_open(&A_space1, A_stamps, A_list, k_extent);
  for (int64_t i_at1 = begin; i_at1 < end; i_at1++) {
    const int64_t start1 = A_pos0[i_at1];
    for (int64_t p1 = B_pos1[i_at1], p1_end = B_pos1[i_at1 + 1]; p1 < p1_end; p1++) {
      const int64_t j_at1 = B_crd1[p1];
      for (int64_t p2 = C_pos1[j_at1], p2_end = C_pos1[j_at1 + 1]; p2 < p2_end; p2++) {
        const int64_t k_at1 = C_crd1[p2];
        const int64_t key1 = k_at1;
        table_touch(&A_space1, key1, 1);
        A_values[key1] += B_values[p1] * C_values[p2];
      }
    }
    table_sort(A_list, A_marks, A_space1.count, k_extent);
    for (int64_t e1 = 0, e1_end = A_space1.count; e1 < e1_end; e1++) {
      const int64_t key2 = A_list[e1];
      {
        const int64_t b1 = 0;
        target[start1 + e1 + b1] = A_values[key2 + b1];
        A_values[key2 + b1] = 0;
      }
      A_crd1[start1 + e1] = key2;
    }
    table_clear(&A_space1);
  }
  table_close(&A_space1);
  return 0;
}

int stage0_count(const struct stage0_arguments *arg, char *scratch, real *restrict target, int64_t begin, int64_t end, int64_t first, int64_t last) {
  int64_t *A_pos0 = arg->A_pos0;
  const int64_t k_extent = arg->k_extent;
  uint32_t *A_stamps = (void *)(scratch + arg->A_stamps);
  int32_t *A_list = (void *)(scratch + arg->A_list);
  const int32_t *B_pos1 = arg->B_pos1;
  const int32_t *B_crd1 = arg->B_crd1;
  const int32_t *C_pos1 = arg->C_pos1;
  const int32_t *C_crd1 = arg->C_crd1;
  table A_space1 = {0};
  table_open(&A_space1, A_stamps, A_list, k_extent);
  for (int64_t i_at1 = begin; i_at1 < end; i_at1++) {
    for (int64_t p1 = B_pos1[i_at1], p1_end = B_pos1[i_at1 + 1]; p1 < p1_end; p1++) {
      const int64_t j_at1 = B_crd1[p1];
      for (int64_t p2 = C_pos1[j_at1], p2_end = C_pos1[j_at1 + 1]; p2 < p2_end; p2++) {
        const int64_t k_at1 = C_crd1[p2];
        const int64_t key1 = k_at1;
        table_touch(&A_space1, key1, 0);
      }
    }
    A_pos0[i_at1 + 1] = A_space1.count;
    table_clear(&A_space1);
  }
  table_close(&A_space1);
  return 0;
}

int64_t stage0_work(const struct stage0_arguments *arg, int64_t row, int64_t fibre) {
  const int32_t *B_pos1 = arg->B_pos1;
  const int64_t weight0 = arg->weight0;
  const int64_t weight1 = arg->weight1;
  return weight0 * row + weight1 * (int64_t)B_pos1[row];
}
