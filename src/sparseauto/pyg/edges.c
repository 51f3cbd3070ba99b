/* From a list of edges to sorted rows without duplicates, in time linear in the edges and nodes. */
#include <stdint.h>
#include <string.h>

typedef struct {
  const int64_t *targets, *sources;
  int64_t edges, rows, columns;
  int64_t drops_loops, loops; /* whether the given self-loops are left out, and how many are appended */
  /* Results. A message is an edge that is not left out, or an appended loop. */
  int32_t *pos, *crd;
  int32_t *counts;  /* the messages that each entry stands for */
  int32_t *degrees; /* the messages of each row */
  int32_t *slots;   /* the entry of each message */
  int32_t *scratch; /* three for each message, and max(rows, columns) + 1 */
} Edges;

/* Put the messages in the order of their keys. Equal keys keep the order `from`, or else their own. */
static void sort_by(const int32_t *keys, int64_t extent, int32_t count, const int32_t *from, int32_t *to,
                    int32_t *next) {
  memset(next, 0, (extent + 1) * sizeof *next);
  for (int32_t m = 0; m < count; m++) next[keys[m] + 1]++;
  for (int64_t key = 0; key < extent; key++) next[key + 1] += next[key];
  for (int32_t at = 0; at < count; at++) {
    int32_t m = from ? from[at] : at;
    to[next[keys[m]]++] = m;
  }
}

/* Return the number of messages, or -1 if a node is out of range. */
int sa_compress_edges(const Edges *arguments) {
  Edges e;
  memcpy(&e, arguments, sizeof e);
  int64_t most = e.edges + e.loops;
  int32_t *target = e.scratch, *source = target + most, *order = source + most, *next = order + most;
  int32_t count = 0;
  for (int64_t at = 0; at < e.edges; at++) {
    int64_t i = e.targets[at], j = e.sources[at];
    if ((uint64_t)i >= (uint64_t)e.rows || (uint64_t)j >= (uint64_t)e.columns) return -1;
    target[count] = i, source[count] = j;
    count += !(e.drops_loops && i == j);
  }
  for (int32_t node = 0; node < e.loops; node++, count++) target[count] = source[count] = node;

  int unsorted = 0, sources_unsorted = 0;
  for (int32_t m = 1; m < count; m++) {
    int descends = source[m] < source[m - 1];
    sources_unsorted |= descends;
    unsorted |= (target[m] < target[m - 1]) | ((target[m] == target[m - 1]) & descends);
  }
  if (unsorted) {
    if (sources_unsorted) sort_by(source, e.columns, count, 0, e.slots, next);
    sort_by(target, e.rows, count, sources_unsorted ? e.slots : 0, order, next);
  }

  int32_t entry = -1, row = -1, column = -1, first_of_row = 0, first_of_entry = 0;
  memset(e.pos, 0, (e.rows + 1) * sizeof *e.pos);
  memset(e.degrees, 0, e.rows * sizeof *e.degrees);
  for (int32_t at = 0; at < count; at++) {
    int32_t m = unsorted ? order[at] : at;
    int is_new = (target[m] != row) | (source[m] != column);
    first_of_row = target[m] != row ? at : first_of_row;
    first_of_entry = is_new ? at : first_of_entry;
    entry += is_new, row = target[m], column = source[m];
    e.crd[entry] = column, e.counts[entry] = at - first_of_entry + 1, e.slots[m] = entry;
    e.pos[row + 1] = entry + 1, e.degrees[row] = at - first_of_row + 1;
  }
  for (int64_t i = 0; i < e.rows; i++) /* an empty row ends where the one before it does */
    if (e.pos[i + 1] < e.pos[i]) e.pos[i + 1] = e.pos[i];
  return count;
}
