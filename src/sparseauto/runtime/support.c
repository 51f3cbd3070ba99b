/* What every kernel needs and none should compile again: sharing rows among threads, and checking
 * index arrays. The includer defines the names of the header arguments:
 *
 *   RUN, THREADS    starts a worker on that many threads, as GOMP_parallel does
 *   CHUNKS          pieces of equal work; they depend on no timing, so neither does the result
 *   BODY            the loop nest over rows [begin, end), its second level cut to [first, last)
 *   WORK, FIBRE     the work before a row, and where a row starts in the second level (either may be 0)
 *   ROWS, GRAIN     rows in all, and the multiple that a chunk prefers
 *   TARGET, TARGET_BYTES, CLEAR    the output, and whether BODY wants it filled first
 *   FILL            writes the identity of the stage's algebra
 *   SPARE, SPARE_BYTES, ADD        a block for each chunk but the first, and how to add one to the target
 *   COPIES          whether that block is a copy of the whole target, or else of one row
 *   SCRATCH, SCRATCH_BYTES, SCRATCH_ZEROED    memory for each thread; the first bytes start at zero
 */
#include <stddef.h>
#include <stdint.h>

#define SA_MIN(a, b) ((a) < (b) ? (a) : (b))
#define SA_LINE 64
#define SA_WORTH_THREADS (256 * 1024) /* bytes to zero or add */

typedef void sa_run_fn(void (*)(void *), void *, unsigned, unsigned);
typedef int sa_body_fn(const int64_t *, char *, void *, int64_t, int64_t, int64_t, int64_t);
typedef int64_t sa_work_fn(const int64_t *, int64_t, int64_t);
typedef int64_t sa_fibre_fn(const int64_t *, int64_t);
typedef void sa_fill_fn(void *, int64_t);
typedef void sa_add_fn(void *, const void *, int64_t);

typedef struct { int64_t next; char padding[SA_LINE - sizeof(int64_t)]; } sa_queue;
typedef struct sa_job {
  const int64_t *arg;
  int (*task)(const int64_t *arg, int64_t chunk, int64_t chunks, char *scratch);
  int64_t chunks, threads, zeroed, seats;
  sa_queue *queues;
  int failed;
} sa_job;

/* Each thread starts on its own run of chunks, which keeps its caches useful, and then helps the others. */
static void sa_worker(void *data) {
  sa_job *job = data;
  const int64_t seat = __atomic_fetch_add(&job->seats, 1, __ATOMIC_RELAXED);
  char *scratch = (char *)(job->arg[SCRATCH] + seat * job->arg[SCRATCH_BYTES]);
  if (job->zeroed) __builtin_memset(scratch, 0, job->zeroed);
  for (int64_t turn = 0; turn < job->threads; turn++) {
    const int64_t owner = (seat + turn) % job->threads, stop = (owner + 1) * job->chunks / job->threads;
    for (int64_t chunk; (chunk = __atomic_fetch_add(&job->queues[owner].next, 1, __ATOMIC_RELAXED)) < stop;)
      __atomic_fetch_or(&job->failed, job->task(job->arg, chunk, job->chunks, scratch), __ATOMIC_RELAXED);
  }
}

static int sa_share(sa_job job) {
  sa_queue queues[job.threads];
  for (int64_t seat = 0; seat < job.threads; seat++) queues[seat].next = seat * job.chunks / job.threads;
  job.queues = queues;
  if (job.threads == 1) sa_worker(&job);
  else ((sa_run_fn *)job.arg[RUN])(sa_worker, &job, job.threads, 0);
  return job.failed;
}

static int64_t sa_fibre(const int64_t *arg, int64_t row) {
  return arg[FIBRE] ? ((sa_fibre_fn *)arg[FIBRE])(arg, row) : 0;
}

static int64_t sa_work(const int64_t *arg, int64_t row) {
  return arg[WORK] ? ((sa_work_fn *)arg[WORK])(arg, row, sa_fibre(arg, row)) : row;
}

/* Where a chunk starts: at a row, or inside one that is more than a chunk's work. */
typedef struct { int64_t row, fibre, inside; } sa_cut;

static sa_cut sa_cut_at(const int64_t *arg, int64_t chunk, int64_t chunks) {
  if (chunk == 0) return (sa_cut){0, 0, 0};
  if (chunk == chunks) return (sa_cut){arg[ROWS], INT64_MAX, 0};
  const int64_t total = sa_work(arg, arg[ROWS]), goal = (double)total * chunk / chunks;
  int64_t row = 0;
  for (int64_t high = arg[ROWS]; high - row > 1;) {
    const int64_t middle = (row + high) / 2;
    if (sa_work(arg, middle) <= goal) row = middle; else high = middle;
  }
  if (arg[ROWS] >= chunks * arg[GRAIN] && (arg[GRAIN] <= 16 || arg[ROWS] >= 4 * chunks * arg[GRAIN]))
    row -= row % arg[GRAIN];
  const int64_t start = sa_fibre(arg, row);
  int64_t fibre = start;
  if (arg[FIBRE] && arg[ROWS] && sa_work(arg, row + 1) - sa_work(arg, row) > total / chunks / 2)
    for (int64_t high = sa_fibre(arg, row + 1); high - fibre > 1;) {
      const int64_t middle = (fibre + high) / 2;
      if (((sa_work_fn *)arg[WORK])(arg, row, middle) <= goal) fibre = middle; else high = middle;
    }
  return (sa_cut){row, fibre, fibre > start};
}

static char *sa_spare(const int64_t *arg, int64_t chunk) {
  return (char *)arg[SPARE] + (chunk - 1) * ((arg[SPARE_BYTES] + SA_LINE - 1) / SA_LINE * SA_LINE);
}

static int sa_compute(const int64_t *arg, int64_t chunk, int64_t chunks, char *scratch) {
  sa_body_fn *body = (sa_body_fn *)arg[BODY];
  sa_cut from = sa_cut_at(arg, chunk, chunks), to = sa_cut_at(arg, chunk + 1, chunks);
  char *target = (char *)arg[TARGET];
  int failed = 0;
  if (arg[COPIES]) {
    if (chunk) target = sa_spare(arg, chunk);
    ((sa_fill_fn *)arg[FILL])(target, arg[TARGET_BYTES]);
  } else if (from.inside && arg[SPARE]) {
    /* The chunk that holds the start of this row owns it; the rest goes to a spare row. */
    char *spare = sa_spare(arg, chunk);
    ((sa_fill_fn *)arg[FILL])(spare, arg[SPARE_BYTES]);
    void *shifted = (void *)((uintptr_t)spare - from.row * arg[SPARE_BYTES]);
    failed = body(arg, scratch, shifted, from.row, from.row + 1, from.fibre, to.fibre);
    from.row++;
  }
  if (from.row < to.row + to.inside)
    failed |= body(arg, scratch, target, from.row, to.row + to.inside, from.fibre, to.fibre);
  return failed;
}

static int64_t sa_slice(const int64_t *arg, int64_t chunk, int64_t chunks) {
  return SA_MIN(arg[TARGET_BYTES], (arg[TARGET_BYTES] / chunks / SA_LINE + 1) * SA_LINE * chunk);
}

static int sa_clear(const int64_t *arg, int64_t chunk, int64_t chunks, char *scratch) {
  const int64_t start = sa_slice(arg, chunk, chunks);
  ((sa_fill_fn *)arg[FILL])((char *)arg[TARGET] + start, sa_slice(arg, chunk + 1, chunks) - start);
  return 0;
}

static int sa_sum_copies(const int64_t *arg, int64_t chunk, int64_t chunks, char *scratch) {
  const int64_t start = sa_slice(arg, chunk, chunks), bytes = sa_slice(arg, chunk + 1, chunks) - start;
  for (int64_t copy = 1; copy < arg[CHUNKS]; copy++)
    ((sa_add_fn *)arg[ADD])((char *)arg[TARGET] + start, sa_spare(arg, copy) + start, bytes);
  return 0;
}

/* Runs one stage. Non-zero means that memory ran out. */
int sa_run_stage(const int64_t *arg) {
  const int64_t chunks = arg[CHUNKS];
  const int64_t sweepers = arg[TARGET_BYTES] * (arg[COPIES] ? chunks : 1) < SA_WORTH_THREADS ? 1 : arg[THREADS];
  int failed = 0;
  if (arg[CLEAR] && !arg[COPIES]) failed |= sa_share((sa_job){arg, sa_clear, sweepers, sweepers});
  failed |= sa_share((sa_job){arg, sa_compute, chunks, arg[THREADS], arg[SCRATCH_ZEROED]});
  if (arg[COPIES] && chunks > 1) failed |= sa_share((sa_job){arg, sa_sum_copies, sweepers, sweepers});
  for (int64_t chunk = 1; arg[SPARE] && !arg[COPIES] && chunk < chunks; chunk++) {
    const sa_cut cut = sa_cut_at(arg, chunk, chunks);
    if (cut.inside)
      ((sa_add_fn *)arg[ADD])((char *)arg[TARGET] + cut.row * arg[SPARE_BYTES], sa_spare(arg, chunk), arg[SPARE_BYTES]);
  }
  return failed;
}

/* The arguments of sa_check, after RUN and THREADS. It shares out no scratch memory. */
enum { SA_POS = THREADS + 1, SA_CRD, SA_WIDE, SA_MAJOR, SA_MINOR, SA_ENTRIES, SA_ORDERED };

/* A coordinate is in range if neither it nor its distance from the last one has a sign bit. Rows are in order
 * if every fall in the coordinates is at the start of a row. Coordinates go four vectors at a time. */
#define SA_EACH_VECTOR _Pragma("GCC unroll 4") for (int64_t vector = 0; vector < 4 * LANES; vector += LANES)
#define SA_CHECK(name, index, most) \
  static int name(const int64_t *arg, int64_t chunk, int64_t chunks, char *scratch) { \
    typedef index indices __attribute__((vector_size(SA_VECTOR), aligned(sizeof(index)))); \
    enum { LANES = SA_VECTOR / sizeof(index) }; \
    const index *pos = (const index *)arg[SA_POS], *crd = (const index *)arg[SA_CRD]; \
    const int64_t begin = arg[SA_MAJOR] * chunk / chunks, end = arg[SA_MAJOR] * (chunk + 1) / chunks; \
    const int64_t start = pos[begin], stop = pos[end], ordered = arg[SA_ORDERED]; \
    const index last = SA_MIN(arg[SA_MINOR] - 1, most); \
    int64_t at = begin, falls = 0; \
    int64_t bad = start < 0 || stop > arg[SA_ENTRIES] || pos[0] || pos[arg[SA_MAJOR]] != arg[SA_ENTRIES]; \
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

/* Zero if a CSR or CSC matrix is safe to read and, where asked, sorted without duplicates. */
int sa_check(const int64_t *given) {
  int64_t arg[SCRATCH_ZEROED + 1] = {0};
  for (int number = 0; number <= SA_ORDERED; number++) arg[number] = given[number];
  const int64_t chunks = arg[THREADS] == 1 ? 1 : 4 * arg[THREADS];
  return sa_share((sa_job){arg, arg[SA_WIDE] ? sa_check64 : sa_check32, chunks, arg[THREADS]});
}
