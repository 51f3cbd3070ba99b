/* The first position in [start, stop) whose coordinate is at least `wanted`, or `stop`. No branch depends on
 * a coordinate, since none could be foreseen. */
#define BISECT(crd, start, stop, wanted) ({ \
  int64_t low_ = (start), left_ = (stop) - low_; \
  for (; left_ > 1; left_ -= left_ >> 1) low_ += (left_ >> 1) & -(int64_t)((crd)[low_ + (left_ >> 1) - 1] < (wanted)); \
  low_ + (left_ == 1 && (crd)[low_] < (wanted)); })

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

/* The position of `wanted`, or -1, where ascending coordinates are asked for. `*running` moves past it.
 * Where two patterns agree, the very next entry is the one, and the branch is foreseen. */
#define MERGE(running, crd, stop, wanted) ({ \
  int64_t next_ = *(running), found_ = 1; \
  if (!(next_ < (stop) && (crd)[next_] == (wanted))) { \
    next_ = SEEK(crd, next_, stop, wanted); \
    found_ = next_ < (stop) && (crd)[next_] == (wanted); \
  } \
  *(running) = next_ + found_; \
  if (next_ < 0) __builtin_unreachable(); \
  found_ ? next_ : -1; })

/* Whether `position` is one of the `count` that begin at `start`. */
#define WITHIN(position, start, count) ((uint64_t)((position) - (start)) < (uint64_t)(count))
