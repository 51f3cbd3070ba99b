/* The threads of a Python process: helpers of our own, or those of a library that keeps its threads spinning.
 *
 * Two pools that spin take cores from each other. So if the program is seen to keep the threads of OpenBLAS
 * or of OpenMP busy, jobs run on those. They make the caller wait for every thread, though, even one that
 * has no core. When that has cost more than they gave, we go back to our own, where nobody waits for a
 * thread that has claimed no work. If those do not pay either, the cores are taken, and the caller works alone.
 *
 * Zig without a C library has no headers, hence the declarations. */

typedef struct { _Alignas(16) char bytes[128]; } opaque;
typedef struct { int64_t seconds, nanoseconds; } moment;

int pthread_attr_init(opaque *), pthread_attr_setstacksize(opaque *, size_t);
int pthread_create(void **, const opaque *, void *(*)(void *), void *), pthread_join(void *, void **);
int pthread_mutex_init(opaque *, const void *), pthread_mutex_lock(opaque *), pthread_mutex_unlock(opaque *);
int pthread_cond_init(opaque *, const void *), pthread_cond_wait(opaque *, opaque *);
int pthread_cond_signal(opaque *), pthread_cond_broadcast(opaque *);
int pthread_getcpuclockid(void *, int *), sched_setaffinity(int, size_t, const void *);
int pthread_getaffinity_np(void *, size_t, void *), pthread_setaffinity_np(void *, size_t, const void *);
int sched_getcpu(void), clock_gettime(int, moment *), sched_yield(void);
int dl_iterate_phdr(int (*)(void *, size_t, void *), void *);
void *pthread_self(void);

#define LOAD(x) __atomic_load_n(&(x), __ATOMIC_SEQ_CST)
#define STORE(x, value) __atomic_store_n(&(x), value, __ATOMIC_SEQ_CST)
#define ADD(x, value) __atomic_add_fetch(&(x), value, __ATOMIC_SEQ_CST)
#define SWAP_IF(x, old, new) __sync_bool_compare_and_swap(&(x), old, new)
#if defined __x86_64__
#define RELAX() __builtin_ia32_pause()
#else
#define RELAX() __asm__ volatile("")
#endif

/* Times are in nanoseconds. */
#define MICROSECOND ((int64_t)1000)
#define MILLISECOND (1000 * MICROSECOND)
#define SPIN (2 * MILLISECOND)             /* a helper stays awake for this long after a job */
#define LOOK_EVERY (250 * MICROSECOND)     /* whether another library's threads are running */
#define COUNT_EVERY (4 * MILLISECOND)      /* whether threads that we do not know have run */
#define LINGER (150 * MILLISECOND)         /* a pool that we leave may spin for this long on our account */
#define MOST_CREDIT (8 * MILLISECOND)      /* a job can lose half, so one hiccup does not drive us from a pool */
#define LONGEST_REST (500 * MILLISECOND)
#define MEMORY (2000 * MILLISECOND)        /* for how crowded the machine is */
#define STACK_BYTES (1 << 20)

static sa_surroundings *around; /* kept up to date by threads.py */

static int64_t time_on(int clock) {
  moment now;
  return clock_gettime(clock, &now) ? -1 : now.seconds * 1000 * MILLISECOND + now.nanoseconds;
}

static int64_t now(void) { return time_on(SA_WALL_CLOCK); }

/* A job, and how it went. */
typedef struct {
  sa_job *job;
  void *caller;
  int64_t started, finished, taken; /* the caller's own part, */
  int64_t worked;                   /* and the processor time that it took */
  int is_trusted;                   /* The pool has paid well, so spare the system calls for that time. */
  int64_t seats;                    /* that have been given out */
  int64_t running, woken;           /* the helpers that have yet to leave, and those that have been roused */
  struct helper **asked;
} team;

static void lead(team *team) {
  const int clock = team->is_trusted ? SA_WALL_CLOCK : SA_THREAD_CLOCK;
  const int64_t before = time_on(clock), taken = sa_take_chunks(team->job, 0);
  team->taken = taken, team->worked = time_on(clock) - before, team->finished = now();
}

/* The time that a pool has lately saved. Callers share it without a lock: a race only blurs the estimate. */
typedef struct { int64_t credit, rest, resting_until; } account;

static int has_paid_well(account *pool) { return LOAD(pool->credit) > MOST_CREDIT / 8 * 7; }

/* The time that callers have lately taken alone, by the wall clock and on the processor. On a crowded
 * machine the first is longer, and a pool that gets only some of the cores can still be worth using. */
static struct { int64_t elapsed, worked, when; } solo;

static void run_alone(team *team) {
  lead(team);
  const int64_t past = LOAD(solo.elapsed), is_stale = team->started - LOAD(solo.when) > MEMORY;
  const double kept = is_stale ? 0 : past > LINGER ? 0.5 : 1;
  STORE(solo.elapsed, (int64_t)(kept * past) + team->finished - team->started);
  STORE(solo.worked, (int64_t)(kept * LOAD(solo.worked)) + team->worked);
  STORE(solo.when, team->finished);
}

/* Enters a job that has just ended, and returns whether the pool is still worth using. It must have beaten
 * the caller alone by a sixteenth. A pool in debt rests, and longer each time. */
static int settle(account *pool, const team *team) {
  const int64_t time = now(), elapsed = time - team->started;
  const double crowding = time - LOAD(solo.when) > MEMORY ? 1 : (LOAD(solo.elapsed) + 1.0) / (LOAD(solo.worked) + 1);
  const int64_t alone = team->taken ? crowding * team->worked * team->job->chunks / team->taken : elapsed;
  const int64_t saved = SA_MAX(alone - elapsed - elapsed / 16, -MOST_CREDIT / 2);
  const int64_t credit = SA_MIN(LOAD(pool->credit) + saved, MOST_CREDIT);
  if (credit == MOST_CREDIT && time - LOAD(pool->resting_until) > LINGER) STORE(pool->rest, 0);
  STORE(pool->credit, credit < 0 ? MOST_CREDIT / 32 : credit);
  if (credit >= 0) return 1;
  const int64_t rest = SA_MIN(4 * SA_MAX(LOAD(pool->rest), 2 * MILLISECOND), LONGEST_REST);
  STORE(pool->rest, rest), STORE(pool->resting_until, time + rest);
  return 0;
}

/* Our own helpers. Each has a mailbox, in which a caller leaves an offer that it can take back. */

#define BUSY ((void *)1)
typedef struct helper {
  _Alignas(SA_LINE) team *offer;
  int64_t asleep;
  int clock, is_steered;
  void *thread;
  opaque lock, wake, cores; /* `cores` are those that it may use, kept while it is steered */
} helper;

static helper helpers[SA_MOST_THREADS];
static int64_t helper_count, callers_asleep;
static opaque attributes, lock, left;
static account own_account;

#ifdef __linux__
/* Linux often wakes a thread on the waker's core although another is idle, above all in a virtual machine, and
 * the two then take turns for a long time. So a sleeper is barred from this core until it is awake. */
static void steer(helper *sleeper) {
  const unsigned core = sched_getcpu();
  if (!LOAD(sleeper->asleep) || sleeper->is_steered || core >= 8 * sizeof(opaque)) return;
  if (pthread_getaffinity_np(sleeper->thread, sizeof(opaque), &sleeper->cores)) return;
  opaque others = sleeper->cores;
  others.bytes[core / 8] &= ~(1 << core % 8);
  sleeper->is_steered = !pthread_setaffinity_np(sleeper->thread, sizeof others, &others);
}

static void stop_steering(helper *self) {
  if (self->is_steered) pthread_setaffinity_np(self->thread, sizeof(opaque), &self->cores);
  self->is_steered = 0;
}
#else
static void steer(helper *sleeper) {}
static void stop_steering(helper *self) {}
#endif

/* Wakes the next two sleepers that were asked. Each that comes does the same, so n take log n steps. */
static void rouse(team *team) {
  for (int64_t count = 0, next; count < 2 && LOAD(team->woken) < team->seats;) {
    if ((next = ADD(team->woken, 1) - 1) >= team->seats || !LOAD(team->asked[next]->asleep)) continue;
    helper *sleeper = team->asked[next];
    pthread_mutex_lock(&sleeper->lock), steer(sleeper), pthread_mutex_unlock(&sleeper->lock);
    pthread_cond_signal(&sleeper->wake);
    count++;
  }
}

static void *help(void *data) {
  helper *self = data;
  self->thread = pthread_self();
#ifdef __linux__
  if (around->core_bytes) sched_setaffinity(0, around->core_bytes, (const void *)around->core_mask);
#endif
  for (int64_t idle_since = now(), crowded_until = 0, time;;) {
    team *team = LOAD(self->offer);
    if (team && SWAP_IF(self->offer, team, BUSY)) {
      int64_t seat = 0;
      while (team->asked[seat++] != self) {}
      rouse(team);
      sa_take_chunks(team->job, seat);
      STORE(self->offer, 0);
      if (!ADD(team->running, -1) && LOAD(callers_asleep)) {
        pthread_mutex_lock(&lock), pthread_mutex_unlock(&lock);
        pthread_cond_broadcast(&left);
      }
      idle_since = now();
    } else if (self - helpers < around->cores - 1 && (time = now()) - idle_since < SPIN && time > crowded_until) {
      /* Any thread with work has a better use for this core. If there is one, sleep: waking wins it back. */
      sched_yield();
      if (now() - time > SPIN / 2) crowded_until = time + 10 * SPIN;
    } else {
      pthread_mutex_lock(&self->lock);
      STORE(self->asleep, 1);
      if (!LOAD(self->offer)) pthread_cond_wait(&self->wake, &self->lock);
      STORE(self->asleep, 0);
      stop_steering(self);
      pthread_mutex_unlock(&self->lock);
      idle_since = now();
    }
  }
  return 0;
}

/* Starts helpers until there are `count`, or until the system refuses. */
static void hire(int64_t count) {
  pthread_mutex_lock(&lock);
  for (void *thread; helper_count < count; ADD(helper_count, 1)) {
    helper *new = &helpers[helper_count];
    new->offer = 0, new->asleep = 0, new->is_steered = 0;
    pthread_mutex_init(&new->lock, 0), pthread_cond_init(&new->wake, 0);
    if (pthread_create(&thread, &attributes, help, new)) break;
#ifdef __linux__
    pthread_getcpuclockid(thread, &new->clock);
#endif
  }
  pthread_mutex_unlock(&lock);
}

static void run_on_helpers(team *team) {
  const int64_t wanted = team->job->threads - 1;
  if (LOAD(helper_count) < wanted) hire(wanted);
  helper *asked[wanted];
  for (int64_t n = 0, count = LOAD(helper_count); n < count && team->seats < wanted; n++)
    if (!LOAD(helpers[n].offer)) asked[team->seats++] = &helpers[n];
  team->asked = asked, team->running = team->woken = team->seats;
  int64_t absent = 0;
  char offered[wanted];
  for (int64_t n = 0; n < team->seats; n++) offered[n] = SWAP_IF(asked[n]->offer, 0, team);
  STORE(team->woken, 0); /* Only now, so that nobody is woken before there is an offer for it. */
  rouse(team);
  lead(team);

  for (int64_t n = 0; n < team->seats; n++) absent += !offered[n] || SWAP_IF(asked[n]->offer, team, 0);
  if (!ADD(team->running, -absent)) return;
  /* A helper that takes much longer than a chunk has lost its core, and can have this one. */
  const int64_t patience = 2 * (team->finished - team->started) / SA_MAX(team->taken, 1) + 50 * MICROSECOND;
  while (LOAD(team->running) && now() - team->finished < SA_MIN(patience, SPIN)) RELAX();
  if (!LOAD(team->running)) return;
  pthread_mutex_lock(&lock);
  ADD(callers_asleep, 1);
  while (LOAD(team->running)) pthread_cond_wait(&left, &lock);
  ADD(callers_asleep, -1);
  pthread_mutex_unlock(&lock);
}

/* The pools of other libraries. Only the main thread borrows them: an OpenMP team belongs to one thread. */

#ifdef __linux__
typedef struct {
  int64_t size;   /* its threads, with the caller's, when we met it; 0 until then */
  int clock;      /* the processor time of one of its threads */
  int64_t left;   /* when we left it for another */
  account account;
} acquaintance;

static acquaintance known[SA_POOLS];
static int64_t current = -1, looked, surveyed, counted, strangers_then, runtimes;
static opaque borrowing; /* held while a job is on such a pool, and across a fork */

static const sa_pool *pool_at(int64_t number) { return (const sa_pool *)around->pools + number; }

/* Returns the number of threads that a pool runs on, or 0 if it has none now. */
static int64_t size_of(const sa_pool *pool) {
  if (!pool->start) return 0;
  if (!pool->alive) return ((int (*)(void))pool->size)();
  return *(const int *)pool->alive ? *(const int *)pool->size : 0;
}

/* An OpenMP team always runs whole: asked for fewer threads, it would end the rest and start them again. */
static void run_on(const sa_pool *pool, void (*worker)(void *), void *data, int threads) {
  if (pool->alive) ((int (*)(int, void (*)(void *), void *, int))pool->start)(threads, worker, data, 0);
  else ((void (*)(void (*)(void *), void *, unsigned, unsigned))pool->start)(worker, data, 0, 0);
}

static void introduce(void *data) {
  int clock;
  if (pthread_self() != (void *)around->main_thread && !pthread_getcpuclockid(pthread_self(), &clock))
    STORE(*(int *)data, clock);
}

static void *wait_for_lock(void *unused) {
  pthread_mutex_lock(&lock), pthread_mutex_unlock(&lock);
  return unused;
}

/* Returns whether so many more threads could be started. OpenMP ends the process if it cannot start one. */
static int has_room_for(int64_t count) {
  void *threads[count];
  int64_t started = 0;
  pthread_mutex_lock(&lock);
  while (started < count && !pthread_create(&threads[started], 0, wait_for_lock, 0)) started++;
  pthread_mutex_unlock(&lock);
  for (int64_t n = 0; n < started; n++) pthread_join(threads[n], 0);
  return started == count;
}

/* Returns the processor time of all threads but the caller, our helpers and the pools that we have met. */
static int64_t strangers(void) {
  int64_t ours = time_on(SA_THREAD_CLOCK);
  for (int64_t n = LOAD(helper_count); n--;) ours += time_on(helpers[n].clock);
  for (int64_t n = 0; n < SA_POOLS; n++)
    if (known[n].size) ours += time_on(known[n].clock) * (known[n].size - 1);
  return time_on(SA_PROCESS_CLOCK) - ours;
}

/* Learns the clock of a thread of one more pool. That wakes the pool, so it waits for a sign of strangers. */
static void meet_strangers(int64_t time, int64_t allowed) {
  for (int64_t n = 0; n < SA_POOLS; n++) {
    const int64_t size = known[n].size || time < known[n].account.resting_until ? 0 : size_of(pool_at(n));
    if (size < 2 || (!pool_at(n)->alive && size > allowed)) continue;
    if (counted && strangers() - strangers_then > SA_MIN((time - counted) / 8, COUNT_EVERY)) {
      known[n].clock = 0;
      if (pool_at(n)->alive || has_room_for(size - 1)) run_on(pool_at(n), introduce, &known[n].clock, 2);
      if (known[n].clock) known[n].size = size, known[n].account.credit = MOST_CREDIT / 2;
      else known[n].account.resting_until = time + LONGEST_REST;
    }
    counted = now(), strangers_then = strangers();
    return;
  }
  counted = 0;
}

static int is_spinning(int64_t number) {
  acquaintance *pool = &known[number];
  const int64_t before = time_on(pool->clock);
  if (before < 0 || size_of(pool_at(number)) != pool->size) return pool->size = counted = 0; /* new threads */
  return time_on(pool->clock) > before;
}

/* Counts a library that may be an OpenMP runtime. Its path is the second word of `about`. */
static int count_runtime(void *about, size_t bytes, void *count) {
  const char *path = ((const char **)about)[1];
  *(int64_t *)count += path && __builtin_strstr(path, "omp");
  return 0;
}

/* Chooses the pool that the program keeps spinning. If two are, one may be so only because we use it. */
static void look_around(int64_t time, int64_t allowed) {
  if (time - surveyed > COUNT_EVERY) {
    int64_t count = 0;
    dl_iterate_phdr(count_runtime, &count);
    if (count != runtimes) around->is_stale = 1;
    meet_strangers(time, allowed);
    runtimes = count, surveyed = time;
  }
  int64_t next = current >= 0 && is_spinning(current) ? current : -1;
  for (int64_t n = 0; n < SA_POOLS; n++) {
    if (n == current || !known[n].size || time < known[n].account.resting_until) continue;
    if ((next >= 0 && time - known[n].left < LINGER) || !is_spinning(n)) continue;
    if (current >= 0) known[current].left = time;
    next = n;
    break;
  }
  current = next, looked = time;
}

static void join(void *data) {
  team *team = data;
  if (pthread_self() == team->caller) return lead(team);
  const int64_t seat = ADD(team->seats, 1);
  if (seat < team->job->threads) sa_take_chunks(team->job, seat);
}

/* Runs the job on another library's threads and returns 1, if the program keeps any spinning. */
static int borrow(team *team) {
  const sa_job *job = team->job;
  if (team->caller != (void *)around->main_thread) return 0;
  pthread_mutex_lock(&borrowing);
  if (team->started - looked > LOOK_EVERY) look_around(team->started, job->allowed), team->started = now();
  const sa_pool *pool = pool_at(SA_MAX(current, 0));
  const int64_t size = current < 0 ? 0 : size_of(pool);
  const int fits = size >= job->threads && size == known[current].size && (pool->alive || size <= job->allowed);
  if (fits) team->is_trusted = has_paid_well(&known[current].account), run_on(pool, join, team, job->threads);
  if (fits && !settle(&known[current].account, team)) current = -1;
  pthread_mutex_unlock(&borrowing);
  return fits;
}

/* OpenBLAS ends its threads before a fork, and hangs if one is at work just then. */
int sa_before_fork(const void *unused) { return pthread_mutex_lock(&borrowing); }
int sa_after_fork(const void *unused) { return pthread_mutex_unlock(&borrowing); }

static void forget_pools(void) {
  __builtin_memset(known, 0, sizeof known);
  current = -1, looked = counted = 0;
  pthread_mutex_init(&borrowing, 0);
}
#else
static int borrow(team *team) { return 0; }
int sa_before_fork(const void *unused) { return 0; }
int sa_after_fork(const void *unused) { return 0; }
static void forget_pools(void) {}
#endif

SA_LINKED void sa_start(sa_job *job) {
  team team = {job, pthread_self(), now()};
  if (borrow(&team)) return;
  if (team.started < LOAD(own_account.resting_until)) run_alone(&team);
  else team.is_trusted = has_paid_well(&own_account), run_on_helpers(&team), settle(&own_account, &team);
}

/* Lets other native code of the package run a job on these threads. */
int sa_run_job(const sa_job *job) { return sa_share(*job); }

/* Runs in a forked child, which has none of its parent's threads. */
int sa_forget_threads(const void *unused) {
  helper_count = callers_asleep = 0, own_account = (account){MOST_CREDIT};
  pthread_attr_init(&attributes), pthread_attr_setstacksize(&attributes, STACK_BYTES);
  pthread_mutex_init(&lock, 0), pthread_cond_init(&left, 0);
  forget_pools();
  return 0;
}

__attribute__((constructor)) static void prepare_pool(void) { sa_forget_threads(0); }

int sa_open_pool(void *surroundings) { return around = surroundings, 0; }
