/* A persistent thread pool with the interface of GOMP_parallel, for where OpenMP is absent or would hang.
 *
 * It is not written in Python because a callback can be interrupted before its first line, which would
 * skip a phase of the kernel. Zig without a C library has no <pthread.h>, hence the declarations. */

typedef struct { _Alignas(16) char bytes[128]; } opaque;

int pthread_attr_init(opaque *), pthread_attr_setstacksize(opaque *, __SIZE_TYPE__);
int pthread_create(void **, const opaque *, void *(*)(void *), void *);
int pthread_mutex_init(opaque *, const void *), pthread_mutex_lock(opaque *), pthread_mutex_unlock(opaque *);
int pthread_cond_init(opaque *, const void *), pthread_cond_wait(opaque *, opaque *);
int pthread_cond_signal(opaque *), pthread_cond_broadcast(opaque *);

typedef struct job {
    void (*worker)(void *);
    void *data;
    unsigned vacancies, running;
    struct job *next;
} job;

static opaque attributes, lock, posted, finished;
static job *jobs;
static unsigned helpers;

static void *help(void *unused) {
    pthread_mutex_lock(&lock);
    for (;;) {
        job *open = jobs;
        while (open && !open->vacancies) open = open->next;
        if (!open) {
            pthread_cond_wait(&posted, &lock);
            continue;
        }
        open->vacancies--, open->running++;
        pthread_mutex_unlock(&lock);
        open->worker(open->data);
        pthread_mutex_lock(&lock);
        if (!--open->running) pthread_cond_broadcast(&finished);
    }
    return unused;
}

/* Runs at load, and again in a forked child, which has none of its parent's threads. */
__attribute__((constructor)) static void reset(void) {
    jobs = 0, helpers = 0;
    pthread_attr_init(&attributes);
    pthread_attr_setstacksize(&attributes, 8 << 20);
    pthread_mutex_init(&lock, 0);
    pthread_cond_init(&posted, 0);
    pthread_cond_init(&finished, 0);
}

int after_fork(const void *unused) {
    reset();
    return 0;
}

void run(void (*worker)(void *), void *data, unsigned threads, unsigned flags) {
    if (threads < 2) {
        worker(data);
        return;
    }
    void *thread;
    pthread_mutex_lock(&lock);
    job mine = {worker, data, threads - 1, 0, jobs};
    jobs = &mine;
    while (helpers < threads - 1 && !pthread_create(&thread, &attributes, help, 0)) helpers++;
    pthread_mutex_unlock(&lock);
    for (unsigned woken = 1; woken < threads; woken++) pthread_cond_signal(&posted);

    worker(data);

    /* Every chunk has been claimed by now, so helpers that have not come yet are not needed. */
    pthread_mutex_lock(&lock);
    job **link = &jobs;
    while (*link != &mine) link = &(*link)->next;
    *link = mine.next;
    while (mine.running) pthread_cond_wait(&finished, &lock);
    pthread_mutex_unlock(&lock);
}
