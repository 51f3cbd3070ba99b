/* What Python does around a launch: memory, threads and the choice of a schedule. The includer defines
 * SA_INDICES, SA_OPERANDS, SA_LEVELS and the type sa_index, and puts runtime/native/launch.c before this. */
#include <stdlib.h>
#ifdef _OPENMP
#include <omp.h>
#endif

enum { SA_OK, SA_NO_MEMORY, SA_INVALID };
#define SA_CHUNK_WORK 1e5 /* iterations that are worth a thread's start */
#define SA_CHUNKS_PER_THREAD 16

typedef struct {
  int64_t extent[SA_INDICES];
  const real *values[SA_OPERANDS];
  const sa_index *pos[SA_OPERANDS][SA_LEVELS], *crd[SA_OPERANDS][SA_LEVELS];
  int64_t positions[SA_OPERANDS][SA_LEVELS + 1]; /* below so many levels */
} sa_call;

static void sa_start(sa_job *job) {
#ifdef _OPENMP
#pragma omp parallel num_threads(job->threads)
  sa_take_chunks(job, omp_get_thread_num());
#else
  sa_take_chunks(job, 0);
#endif
}

static int64_t sa_allowed(void) {
#ifdef _OPENMP
  return omp_get_max_threads();
#else
  return 1;
#endif
}

static inline double sa_size(int64_t size) { return size ? (double)size : 1; }

/* Stands in for the cost model: shares out a pass of about `work` iterations that scatters to `copied` bytes. */
static void sa_share_out(int64_t *threads, int64_t *chunks, double work, int64_t copied) {
  const double worth = work < copied ? 1 : work / SA_CHUNK_WORK;
  *threads = SA_MAX(1, (int64_t)SA_MIN((double)sa_allowed(), worth));
  *chunks = *threads == 1 || copied ? *threads : *threads * (int64_t)SA_MIN(SA_CHUNKS_PER_THREAD, worth / *threads);
}

/* Runs a launch whose cells have been entered. Its `count` rules start with the `sizing` ones. */
static int sa_execute(int64_t *cells, const sa_rule *rules, int64_t sizing, int64_t count) {
  sa_launch *launch = (sa_launch *)cells;
  sa_apply(cells, rules, sizing);
  void *workspace = malloc(launch->workspace_bytes + SA_LINE);
  if (!workspace) return SA_NO_MEMORY;
  launch->workspace = sa_lines((intptr_t)workspace);
  sa_apply(cells, rules + sizing, count - sizing);
  const int failed = sa_run(cells, sa_allowed());
  free(workspace);
  return failed ? SA_NO_MEMORY : SA_OK;
}

/* Notes the next level of a sparse operand. `pos` is null for a dense level. Non-zero if it is invalid. */
static inline int sa_note_level(sa_call *call, int operand, int level, int64_t extent, const sa_index *pos,
                                const sa_index *crd, int checks) {
  const int64_t above = call->positions[operand][level];
  const int64_t held = pos ? pos[above] : sa_times(above, extent);
  call->positions[operand][level + 1] = held;
  call->pos[operand][level] = pos, call->crd[operand][level] = crd;
  if (held < 0 || held >= SA_TOO_LARGE || (pos && held && !crd)) return 1;
  const sa_indices indices = {pos, crd, sizeof(sa_index) == 8, above, extent, held, 1};
  return checks && pos && sa_check(indices, sa_allowed());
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
