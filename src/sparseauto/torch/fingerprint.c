/* A quick hash of memory, to notice changes that no version counter records. It is not cryptographic. */
#include <stdint.h>
#include <string.h>

static inline uint64_t mix(const uint64_t pair[2], uint64_t place) {
  unsigned __int128 product =
      (unsigned __int128)(pair[0] ^ place) * (pair[1] ^ (place + 0xe7037ed1a0b428dbu));
  return (uint64_t)product ^ (uint64_t)(product >> 64);
}

/* Each pair of words is mixed with its place, and the mixes are added: none waits for the one before. */
uint64_t sa_fingerprint(const char *bytes, uint64_t size) {
  uint64_t total = size, place = 0xa0761d6478bd642fu, pair[2], at = 0;
  for (; at + sizeof pair <= size; at += sizeof pair, place += 0x9e3779b97f4a7c15u) {
    memcpy(pair, bytes + at, sizeof pair);
    total += mix(pair, place);
  }
  pair[0] = pair[1] = 0;
  if (at < size) memcpy(pair, bytes + at, size - at);
  return total + mix(pair, place);
}
