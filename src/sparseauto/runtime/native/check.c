/* The check of a sparse level's index arrays, before a kernel trusts them. */

#define SA_ENTRIES_PER_THREAD 25000

/* `major` rows hold `entries` coordinates, which must be less than `minor`. */
typedef struct { const void *pos, *crd; int64_t wide, major, minor, entries, ordered; } sa_indices;

/* A coordinate is in range if neither it nor its distance from the last one has a sign bit. Rows are in order
 * if every fall in the coordinates is at the start of a row. Coordinates go four vectors at a time. */
#define SA_EACH_VECTOR _Pragma("GCC unroll 4") for (int64_t vector = 0; vector < 4 * LANES; vector += LANES)
#define SA_CHECK(name, index, most) \
  static int name(const void *context, int64_t chunk, int64_t chunks, char *scratch) { \
    const sa_indices *given = context; \
    typedef index indices __attribute__((vector_size(SA_VECTOR), aligned(sizeof(index)))); \
    enum { LANES = SA_VECTOR / sizeof(index) }; \
    const index *pos = given->pos, *crd = given->crd; \
    const int64_t begin = given->major * chunk / chunks, end = given->major * (chunk + 1) / chunks; \
    const int64_t start = pos[begin], stop = pos[end], ordered = given->ordered; \
    const index last = SA_MIN(given->minor - 1, most); \
    int64_t at = begin, falls = 0; \
    int64_t bad = start < 0 || stop > given->entries || pos[0] || pos[given->major] != given->entries; \
    indices signs = {0}, fallen = {0}; \
    for (; at + LANES <= end; at += LANES) signs |= *(const indices *)(pos + at + 1) < *(const indices *)(pos + at); \
    for (; at < end; at++) bad |= pos[at + 1] < pos[at]; \
    for (int lane = 0; lane < LANES; lane++) bad |= signs[lane]; \
    if (bad || start == stop) return bad != 0; \
    bad = crd[start] < 0 || crd[start] > last; \
    for (at = start + 1; at + 4 * LANES <= stop; at += 4 * LANES) { \
      SA_EACH_VECTOR signs |= *(const indices *)(crd + at + vector) | (last - *(const indices *)(crd + at + vector)); \
      if (ordered) \
        SA_EACH_VECTOR fallen -= *(const indices *)(crd + at + vector) <= *(const indices *)(crd + at + vector - 1); \
    } \
    for (; at < stop; at++) bad |= (crd[at] | (last - crd[at])) < 0, falls += crd[at] <= crd[at - 1]; \
    for (int lane = 0; lane < LANES; lane++) bad |= signs[lane] < 0, falls += fallen[lane]; \
    if (!ordered) return bad != 0; \
    for (at = begin + 1; at < end; at++) \
      if (pos[at] > start && pos[at] < pos[at + 1]) falls -= crd[pos[at]] <= crd[pos[at] - 1]; \
    return bad || falls; \
  }
SA_CHECK(sa_check32, int32_t, INT32_MAX)
SA_CHECK(sa_check64, int64_t, INT64_MAX)

/* Returns zero if the arrays are safe to read and, where asked, sorted without duplicates. */
static int sa_check(sa_indices given, int64_t allowed) {
  const int64_t threads = SA_MAX(1, SA_MIN(allowed, given.entries / SA_ENTRIES_PER_THREAD));
  sa_task_fn *task = given.wide ? sa_check64 : sa_check32;
  return sa_share((sa_job){task, &given, threads == 1 ? 1 : 4 * threads, threads, allowed});
}
