/* What Python does around a kernel: memory, threads and the choice of a schedule. The includer defines
 * SA_INDICES, SA_OPERANDS, SA_LEVELS and the type sa_index, and puts support.c before this. */
#include <stdlib.h>
#ifdef _OPENMP
#include <omp.h>
#endif

enum { SA_OK, SA_NO_MEMORY, SA_INVALID };
#define SA_TOO_LARGE ((int64_t)1 << 56)
#define SA_CHUNK_WORK 1e5 /* iterations that are worth a thread's start */
#define SA_CHUNKS_PER_THREAD 16

typedef struct {
  int64_t extent[SA_INDICES];
  const real *values[SA_OPERANDS];
  const sa_index *pos[SA_OPERANDS][SA_LEVELS], *crd[SA_OPERANDS][SA_LEVELS];
  int64_t positions[SA_OPERANDS][SA_LEVELS + 1]; /* below so many levels */
} sa_call;

static void sa_start(void (*worker)(void *), void *data, unsigned threads, unsigned flags) {
#ifdef _OPENMP
#pragma omp parallel num_threads(threads)
#endif
  worker(data);
}

static int64_t sa_threads(double work) {
#ifdef _OPENMP
  const int64_t most = omp_get_max_threads();
  return work < 2 * SA_CHUNK_WORK ? 1 : (int64_t)SA_MIN((double)most, work / SA_CHUNK_WORK);
#else
  return 1;
#endif
}

/* A product that sticks at a size which no allocation can have. */
static int64_t sa_times(int64_t a, int64_t b) { return b && a > SA_TOO_LARGE / b ? SA_TOO_LARGE : a * b; }

static int64_t sa_lines(int64_t size) { return (size + SA_LINE - 1) / SA_LINE * SA_LINE; }

static inline double sa_size(int64_t size) { return size ? (double)size : 1; }

/* The offset of a buffer in each thread's scratch memory. Those that start at zero must come first. */
static inline int64_t sa_reserve(int64_t *arg, int64_t bytes, int zeroed) {
  const int64_t offset = arg[SCRATCH_BYTES];
  arg[SCRATCH_BYTES] = SA_MIN(SA_TOO_LARGE, offset + sa_lines(bytes) + SA_LINE);
  if (zeroed) arg[SCRATCH_ZEROED] = arg[SCRATCH_BYTES];
  return offset;
}

/* Runs a stage of about `work` iterations. With `made`, its target is allocated and left there. */
static int sa_launch(int64_t *arg, double work, void **made) {
  const int64_t threads = sa_threads(arg[COPIES] && work < arg[TARGET_BYTES] ? 0 : work);
  const double each = SA_MIN(SA_CHUNKS_PER_THREAD, work / SA_CHUNK_WORK / threads);
  arg[RUN] = (intptr_t)sa_start;
  arg[THREADS] = threads;
  arg[CHUNKS] = threads == 1 || arg[COPIES] ? threads : threads * (int64_t)each;
  if (arg[CHUNKS] < threads) arg[CHUNKS] = threads;
  if (made) {
    if (!(*made = malloc(arg[TARGET_BYTES] + SA_LINE))) return SA_NO_MEMORY;
    arg[TARGET] = sa_lines((intptr_t)*made);
  }
  const int64_t spare = sa_times(arg[CHUNKS] - 1, sa_lines(arg[SPARE_BYTES]));
  void *scratch = malloc(spare + sa_times(threads, arg[SCRATCH_BYTES]) + SA_LINE);
  if (!scratch) return SA_NO_MEMORY;
  arg[SPARE] = spare ? sa_lines((intptr_t)scratch) : 0;
  arg[SCRATCH] = sa_lines((intptr_t)scratch) + spare;
  const int failed = sa_run_stage(arg);
  free(scratch);
  return failed ? SA_NO_MEMORY : SA_OK;
}

/* Notes the next level of a sparse operand. `pos` is null for a dense level. Non-zero if it is invalid. */
static inline int sa_level(sa_call *call, int operand, int level, int64_t extent, const sa_index *pos,
                           const sa_index *crd, int checks) {
  const int64_t above = call->positions[operand][level];
  const int64_t held = pos ? pos[above] : sa_times(above, extent);
  call->positions[operand][level + 1] = held;
  call->pos[operand][level] = pos, call->crd[operand][level] = crd;
  if (held < 0 || held >= SA_TOO_LARGE || (pos && held && !crd)) return 1;
  const int64_t arg[] = {(intptr_t)sa_start, sa_threads(held), (intptr_t)pos, (intptr_t)crd,
                         sizeof(sa_index) == 8, above, extent, held, 1};
  return checks && pos && sa_check(arg);
}

typedef struct { double time, memory, strides; } sa_cost;

/* The least time among those whose temporaries fit, or else are the smallest. Ties go to short strides. */
static int sa_choose(const sa_cost *costs, int count, double capacity) {
  const double tied = 1 + 1e-12;
  double room = costs[0].memory, time = -1;
  int best = -1;
  for (int n = 0; n < count; n++) room = SA_MIN(room, costs[n].memory);
  room = (room > capacity ? room : capacity) * tied;
  for (int n = 0; n < count; n++)
    if (costs[n].memory <= room && (time < 0 || costs[n].time < time)) time = costs[n].time;
  for (int n = 0; n < count; n++)
    if (costs[n].memory <= room && costs[n].time <= time * tied)
      if (best < 0 || costs[n].strides < costs[best].strides) best = n;
  return best < 0 ? 0 : best;
}
