/* A quick hash of memory, to notice changes that no version counter records. It is not cryptographic.
 * It follows the runtime's share.c, which says what a job is. */

#define BYTES_PER_THREAD (256 * 1024)
#define READ_AHEAD 2048

typedef struct { const char *bytes; uint64_t size, *total; } hashing;

static inline uint64_t mix(const uint64_t pair[2], uint64_t place) {
  unsigned __int128 product =
      (unsigned __int128)(pair[0] ^ place) * (pair[1] ^ (place + 0xe7037ed1a0b428dbu));
  return (uint64_t)product ^ (uint64_t)(product >> 64);
}

/* Each pair of words is mixed with its place, and the mixes are added, so they can come in any order. */
static int hash_chunk(const void *context, int64_t chunk, int64_t chunks, char *scratch) {
  const hashing *given = context;
  const uint64_t step = 0x9e3779b97f4a7c15u, lines = given->size / SA_LINE;
  uint64_t pair[2], at = lines * chunk / chunks * SA_LINE, total = 0;
  uint64_t place = 0xa0761d6478bd642fu + at / sizeof pair * step;
  for (const uint64_t stop = lines * (chunk + 1) / chunks * SA_LINE; at < stop;) {
    __builtin_prefetch(given->bytes + at + READ_AHEAD);
#pragma GCC unroll 4
    for (int n = 0; n < SA_LINE / sizeof pair; n++, at += sizeof pair, place += step)
      __builtin_memcpy(pair, given->bytes + at, sizeof pair), total += mix(pair, place);
  }
  for (; chunk == chunks - 1 && at < given->size; at += sizeof pair, place += step) {
    pair[0] = pair[1] = 0;
    __builtin_memcpy(pair, given->bytes + at, SA_MIN(sizeof pair, given->size - at));
    total += mix(pair, place);
  }
  __atomic_add_fetch(given->total, total, __ATOMIC_RELAXED);
  return 0;
}

uint64_t sa_fingerprint(int (*run)(const sa_job *), const char *bytes, uint64_t size, int64_t allowed) {
  uint64_t total = size;
  const int64_t threads = SA_MAX(1, SA_MIN(allowed, (int64_t)(size / BYTES_PER_THREAD)));
  run(&(sa_job){hash_chunk, &(hashing){bytes, size, &total}, threads == 1 ? 1 : 4 * threads, threads, allowed});
  return total;
}
