/* A vector of the given lanes of `a` and `b`, which are numbered as one. */
#if defined(__clang__) || __GNUC__ >= 12
#define SHUFFLE(type, a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define SHUFFLE(type, a, b, ...) \
  ({ const int from[] = {__VA_ARGS__}, n = sizeof(a) / sizeof(real); type to; \
  _Pragma("GCC unroll 64") for (unsigned l = 0; l < sizeof from / sizeof *from; l++) \
    to[l] = from[l] < n ? (a)[from[l]] : (b)[from[l] - n]; \
  to; })
#endif
