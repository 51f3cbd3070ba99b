/* The first position in [start, stop) whose coordinate is at least `wanted`, or `stop`. */
#define BISECT(crd, start, stop, wanted) ({ \
  int64_t low_ = (start), high_ = (stop); \
  while (low_ < high_) { \
    const int64_t middle_ = (low_ + high_) >> 1; \
    if ((crd)[middle_] < (wanted)) low_ = middle_ + 1; else high_ = middle_; \
  } \
  low_; })

/* The same, in time that follows the distance moved: a few single steps, then doubling ones. */
#define SEEK(crd, start, stop, wanted) ({ \
  int64_t at_ = (start), step_ = 4; \
  const int64_t near_ = MIN(at_ + 4, stop); \
  while (at_ < near_ && (crd)[at_] < (wanted)) at_++; \
  if (at_ == near_) { \
    while (at_ + step_ < (stop) && (crd)[at_ + step_] < (wanted)) at_ += step_, step_ *= 2; \
    at_ = BISECT(crd, at_, MIN(at_ + step_, stop), wanted); \
  } \
  at_; })
