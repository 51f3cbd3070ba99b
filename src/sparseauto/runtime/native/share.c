/* Sharing chunks of work among threads. Whoever includes this defines sa_start, which supplies them, and
 * SA_LINKED, the linkage of the functions that one file of the runtime calls in another. */
#include <stddef.h>
#include <stdint.h>

#define SA_MIN(a, b) ((a) < (b) ? (a) : (b))
#define SA_MAX(a, b) ((a) > (b) ? (a) : (b))
#define SA_LINE 64
#define SA_TOO_LARGE ((int64_t)1 << 56) /* sizes stick here, where no allocation succeeds */

static int64_t sa_times(int64_t a, int64_t b) {
  int64_t product;
  return __builtin_mul_overflow(a, b, &product) ? SA_TOO_LARGE : SA_MIN(product, SA_TOO_LARGE);
}

static int64_t sa_lines(int64_t size) { return (size + SA_LINE - 1) & -(int64_t)SA_LINE; }

/* Runs one chunk, and returns non-zero if it fails. */
typedef int sa_task_fn(const void *context, int64_t chunk, int64_t chunks, char *scratch);

typedef struct { int64_t next; char padding[SA_LINE - sizeof(int64_t)]; } sa_queue;
typedef struct {
  sa_task_fn *task;
  const void *context;
  int64_t chunks, threads;
  int64_t allowed;               /* the most threads that the caller lets us occupy */
  char *scratch;                 /* memory for each thread, */
  int64_t scratch_bytes, zeroed; /* whose first bytes start at zero */
  sa_queue *queues;
  int failed;
} sa_job;

/* Calls sa_take_chunks for seat 0, and on other threads for any of the job's other seats. */
SA_LINKED void sa_start(sa_job *job);

/* Runs chunks until none is left, and returns how many. Each seat starts on a run of its own, which keeps
 * its caches useful, and then helps the others. So no chunk waits for a thread that does not come. */
static int64_t sa_take_chunks(sa_job *job, int64_t seat) {
  char *scratch = (char *)((uintptr_t)job->scratch + seat * job->scratch_bytes);
  int64_t taken = 0;
  for (int64_t turn = 0; turn < job->threads; turn++) {
    const int64_t owner = (seat + turn) % job->threads, stop = (owner + 1) * job->chunks / job->threads;
    int64_t *next = &job->queues[owner].next, chunk;
    while (__atomic_load_n(next, __ATOMIC_RELAXED) < stop &&
           (chunk = __atomic_fetch_add(next, 1, __ATOMIC_RELAXED)) < stop) {
      if (!taken++ && job->zeroed) __builtin_memset(scratch, 0, job->zeroed);
      if (job->task(job->context, chunk, job->chunks, scratch)) __atomic_store_n(&job->failed, 1, __ATOMIC_RELAXED);
    }
  }
  return taken;
}

/* Runs every chunk of a job, and returns non-zero if any failed. */
static int sa_share(sa_job job) {
  sa_queue queues[job.threads];
  for (int64_t seat = 0; seat < job.threads; seat++) queues[seat].next = seat * job.chunks / job.threads;
  job.queues = queues;
  if (job.threads == 1) sa_take_chunks(&job, 0);
  else sa_start(&job);
  return job.failed;
}
