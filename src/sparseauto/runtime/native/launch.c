/* Running a launch. Its description is a table of 64-bit cells, which holds the records of structs.py, and
 * two lists of rules. The caller copies the table and enters sizes and addresses, applies the rules that
 * work out sizes, allocates, applies the rules that work out addresses, and calls sa_run. */

#define SA_WORTH_THREADS (256 * 1024) /* bytes to fill or merge */
#define SA_RECORDS(type, cells, first) ((type *)((cells) + (first)))

typedef int sa_body_fn(const int64_t *, char *, void *, int64_t, int64_t, int64_t, int64_t);
typedef int64_t sa_work_fn(const int64_t *, int64_t, int64_t);
typedef int64_t sa_fibre_fn(const int64_t *, int64_t);
typedef void sa_fill_fn(void *, int64_t);
typedef void sa_merge_fn(void *, const void *, int64_t);

SA_LINKED void sa_apply(int64_t *cells, const sa_rule *rule, int64_t count) {
  for (; count--; rule++) {
    const int64_t a = cells[rule->a], b = cells[rule->b];
    int64_t value = a;
    switch (rule->operation) {
    case SA_PLUS: value = a + b; break;
    case SA_TIMES: value = sa_times(a, b); break;
    case SA_LARGER: value = SA_MAX(a, b); break;
    case SA_AFTER: value = b ? SA_MIN(a + sa_lines(b) + SA_LINE, SA_TOO_LARGE) : a; break;
    case SA_UNLESS_ALIGNED: value = a % SA_LINE ? b : 0; break;
    case SA_ALIGNED_OR: value = a % SA_LINE ? b : a; break;
    }
    cells[rule->to] = value;
  }
}

/* A pass, or one of its stages, as a job sees it. */
typedef struct { const int64_t *cells; const sa_pass *pass; const sa_stage *stage; } sa_part;

static int sa_body(const int64_t *cells, const sa_stage *stage, char *scratch, int64_t target, int64_t begin,
                   int64_t end, int64_t first, int64_t last) {
  return ((sa_body_fn *)stage->body)(cells + stage->arguments, scratch, (void *)target, begin, end, first, last);
}

static void sa_fill(const sa_stage *stage, int64_t at, int64_t bytes) {
  ((sa_fill_fn *)stage->fill)((void *)at, bytes);
}

static int64_t sa_spare(const sa_stage *stage, int64_t chunk) {
  return stage->spare + (chunk - 1) * stage->spare_stride;
}

/* Cutting rows into chunks of equal work. The cuts depend on no timing, so neither does the result. */

static int64_t sa_fibre(const sa_part *part, int64_t row) {
  const sa_stage *stage = part->stage;
  return stage->fibre ? ((sa_fibre_fn *)stage->fibre)(part->cells + stage->arguments, row) : 0;
}

static int64_t sa_work_within(const sa_part *part, int64_t row, int64_t fibre) {
  const sa_stage *stage = part->stage;
  return stage->work ? ((sa_work_fn *)stage->work)(part->cells + stage->arguments, row, fibre) : row;
}

static int64_t sa_work(const sa_part *part, int64_t row) { return sa_work_within(part, row, sa_fibre(part, row)); }

/* Where a chunk starts: at a row, or inside one that is more than a chunk's work. */
typedef struct { int64_t row, fibre, inside; } sa_cut;

static sa_cut sa_cut_at(const sa_part *part, int64_t chunk) {
  const int64_t rows = part->pass->rows, chunks = part->pass->chunks, grain = part->pass->grain;
  if (chunk == 0) return (sa_cut){0, 0, 0};
  if (chunk == chunks) return (sa_cut){rows, INT64_MAX, 0};
  const int64_t total = sa_work(part, rows), goal = (double)total * chunk / chunks;
  int64_t row = 0;
  for (int64_t high = rows; high - row > 1;) {
    const int64_t middle = (row + high) / 2;
    if (sa_work(part, middle) <= goal) row = middle; else high = middle;
  }
  if (part->pass->insists) row = SA_MIN(row + grain / 2, rows - 1) / grain * grain;
  else if (rows >= chunks * grain && (grain <= 16 || rows >= 4 * chunks * grain)) row -= row % grain;
  const int64_t start = sa_fibre(part, row);
  int64_t fibre = start;
  if (part->pass->splits && rows && sa_work(part, row + 1) - sa_work(part, row) > total / chunks / 2)
    for (int64_t high = sa_fibre(part, row + 1); high - fibre > 1;) {
      const int64_t middle = (fibre + high) / 2;
      if (sa_work_within(part, row, middle) <= goal) fibre = middle; else high = middle;
    }
  return (sa_cut){row, fibre, fibre > start};
}

/* Returns where a chunk writes: the target, or else a fresh copy of it. */
static int64_t sa_own_target(const sa_stage *stage, int64_t chunk) {
  if (!stage->copies) return stage->target;
  const int64_t copy = chunk ? sa_spare(stage, chunk) : stage->target;
  sa_fill(stage, copy, stage->target_bytes);
  return copy;
}

/* Runs a chunk of a pass that has one stage. */
static int sa_compute(const void *context, int64_t chunk, int64_t chunks, char *scratch) {
  const sa_part *part = context;
  const sa_stage *stage = part->stage;
  sa_cut from = sa_cut_at(part, chunk), to = sa_cut_at(part, chunk + 1);
  const int64_t target = sa_own_target(stage, chunk);
  int failed = 0;
  if (from.inside && stage->row_bytes) {
    /* The chunk that holds the start of this row owns it; the rest goes to a spare row. */
    const int64_t spare = sa_spare(stage, chunk), shifted = spare - from.row * stage->row_bytes;
    sa_fill(stage, spare, stage->row_bytes);
    failed = sa_body(part->cells, stage, scratch, shifted, from.row, from.row + 1, from.fibre, to.fibre);
    from.row++;
  }
  if (from.row < to.row + to.inside)
    failed |= sa_body(part->cells, stage, scratch, target, from.row, to.row + to.inside, from.fibre, to.fibre);
  return failed;
}

/* Returns how many positions of a pattern lie before a row. */
static int64_t sa_positions(const int64_t *cells, const sa_pattern *pattern, int64_t row) {
  const sa_level *level = SA_RECORDS(const sa_level, cells, pattern->levels);
  for (int64_t depth = pattern->depth; depth--; level++) {
    if (!level->index_bytes) row *= level->extent;
    else row = level->index_bytes == 8 ? ((const int64_t *)level->pos)[row] : ((const int32_t *)level->pos)[row];
  }
  return row;
}

/* Returns the end of the tile that starts at row `begin`: it has one row at least, however long. */
static int64_t sa_tile_end(const int64_t *cells, const sa_pass *pass, int64_t begin, int64_t stop) {
  const sa_pattern *patterns = SA_RECORDS(const sa_pattern, cells, pass->patterns);
  int64_t end = SA_MIN(stop, begin + pass->tile_rows);
  for (int64_t n = 0; n < pass->pattern_count; n++) {
    const int64_t most = sa_positions(cells, &patterns[n], begin) + pass->tile_entries;
    if (!patterns[n].depth || sa_positions(cells, &patterns[n], end) <= most) continue;
    int64_t low = begin + 1;
    while (end - low > 1) {
      const int64_t middle = (low + end) / 2;
      if (sa_positions(cells, &patterns[n], middle) <= most) low = middle; else end = middle;
    }
    end = low;
  }
  if (pass->insists) end = SA_MAX(end, SA_MIN(stop, begin + pass->grain));
  return end < stop && end - begin > pass->grain ? end - (end - begin) % pass->grain : end;
}

/* Runs a chunk of a pass that has several stages: a tile of rows goes through each of them in turn. */
static int sa_take_turns(const void *context, int64_t chunk, int64_t chunks, char *scratch) {
  const sa_part *part = context;
  const sa_pass *pass = part->pass;
  /* This chunk's own copy of the stages and their arguments, where its copies and local tensors are entered. */
  int64_t own[pass->span];
  __builtin_memcpy(own, part->cells + pass->first_cell, sizeof own);
  int64_t *cells = (int64_t *)((uintptr_t)own - pass->first_cell * sizeof(int64_t));
  sa_stage *stages = SA_RECORDS(sa_stage, cells, pass->stages);
  const sa_local *locals = SA_RECORDS(const sa_local, part->cells, pass->locals);
  const sa_pattern *patterns = SA_RECORDS(const sa_pattern, part->cells, pass->patterns);
  for (int64_t n = 0; n < pass->stage_count; n++) stages[n].target = sa_own_target(&stages[n], chunk);

  struct { void *grown; int64_t start, bytes; } buffers[pass->local_count + 1];
  for (int64_t n = 0; n < pass->local_count; n++)
    buffers[n].grown = 0, buffers[n].start = (intptr_t)scratch + locals[n].offset, buffers[n].bytes = locals[n].bytes;
  int failed = 0;
  const int64_t stop = sa_cut_at(part, chunk + 1).row;
  for (int64_t begin = sa_cut_at(part, chunk).row, end; begin < stop && !failed; begin = end) {
    end = sa_tile_end(part->cells, pass, begin, stop);
    for (int64_t n = 0; n < pass->local_count; n++) {
      const sa_local *local = &locals[n];
      const int64_t first = sa_positions(part->cells, &patterns[local->pattern], begin);
      const int64_t bytes = sa_times(sa_positions(part->cells, &patterns[local->pattern], end) - first, local->block);
      if (bytes > buffers[n].bytes) { /* for a single long row */
        __builtin_free(buffers[n].grown);
        if ((failed = !(buffers[n].grown = __builtin_malloc(bytes + 2 * SA_LINE)))) break;
        buffers[n].start = sa_lines((intptr_t)buffers[n].grown), buffers[n].bytes = bytes;
      }
      /* Shifted, so that the tile's first position falls on the start of the buffer. */
      const int64_t shifted = buffers[n].start - first * local->block;
      sa_stage *writer = &stages[local->writer];
      writer->target = shifted;
      for (int64_t k = 0; k < local->reader_count; k++) cells[part->cells[local->readers + k]] = shifted;
      if (local->clears) sa_fill(writer, buffers[n].start, bytes);
    }
    for (int64_t n = 0; n < pass->stage_count && !failed; n++)
      failed = sa_body(cells, &stages[n], scratch, stages[n].target, begin, end, 0, INT64_MAX);
  }
  for (int64_t n = 0; n < pass->local_count; n++) __builtin_free(buffers[n].grown);
  return failed;
}

/* Sweeps over a whole target, a slice for each thread. */

static int64_t sa_slice(const sa_stage *stage, int64_t chunk, int64_t chunks) {
  return SA_MIN(stage->target_bytes, (stage->target_bytes / chunks / SA_LINE + 1) * SA_LINE * chunk);
}

static int sa_clear(const void *context, int64_t chunk, int64_t chunks, char *scratch) {
  const sa_stage *stage = ((const sa_part *)context)->stage;
  const int64_t start = sa_slice(stage, chunk, chunks);
  sa_fill(stage, stage->target + start, sa_slice(stage, chunk + 1, chunks) - start);
  return 0;
}

static int sa_merge_copies(const void *context, int64_t chunk, int64_t chunks, char *scratch) {
  const sa_part *part = context;
  const sa_stage *stage = part->stage;
  const int64_t start = sa_slice(stage, chunk, chunks), bytes = sa_slice(stage, chunk + 1, chunks) - start;
  /* In pairs, so that rounding errors grow with the logarithm of the number of copies. */
  for (int64_t step = 1; step < part->pass->chunks; step *= 2)
    for (int64_t copy = 0; copy + step < part->pass->chunks; copy += 2 * step) {
      const int64_t total = copy ? sa_spare(stage, copy) : stage->target;
      ((sa_merge_fn *)stage->merge)((void *)(total + start), (void *)(sa_spare(stage, copy + step) + start), bytes);
    }
  return 0;
}

static void sa_sweep(sa_task_fn *task, sa_part part, int64_t bytes, int64_t allowed) {
  const int64_t threads = SA_MAX(1, SA_MIN(part.pass->threads, bytes / (SA_WORTH_THREADS / 2)));
  sa_share((sa_job){task, &part, threads, threads, allowed});
}

static void sa_merge_rows(const sa_part *part) {
  const sa_stage *stage = part->stage;
  for (int64_t chunk = 1; chunk < part->pass->chunks; chunk++) {
    const sa_cut cut = sa_cut_at(part, chunk);
    void *row = (void *)(stage->target + cut.row * stage->row_bytes);
    if (cut.inside) ((sa_merge_fn *)stage->merge)(row, (void *)sa_spare(stage, chunk), stage->row_bytes);
  }
}

static int sa_run_pass(const int64_t *cells, const sa_pass *pass, int64_t allowed) {
  const sa_stage *stages = SA_RECORDS(const sa_stage, cells, pass->stages), *end = stages + pass->stage_count;
  if (stages->stand_in && stages->stand_in == stages->target) return 0;
  for (const sa_stage *stage = stages; stage < end; stage++)
    if (stage->clears) sa_sweep(sa_clear, (sa_part){cells, pass, stage}, stage->target_bytes, allowed);
  const sa_part part = {cells, pass, stages + pass->weighing};
  if (sa_share((sa_job){pass->stage_count > 1 ? sa_take_turns : sa_compute, &part, pass->chunks, pass->threads,
                        allowed, (char *)pass->scratch, pass->scratch_bytes, pass->zeroed}))
    return 1;
  for (const sa_stage *stage = stages; stage < end && pass->chunks > 1; stage++) {
    const sa_part own = {cells, pass, stage};
    if (stage->copies) sa_sweep(sa_merge_copies, own, stage->target_bytes * pass->chunks, allowed);
    else if (stage->row_bytes) sa_merge_rows(&own);
  }
  return 0;
}

/* Runs the passes in order, on at most `allowed` threads. Returns non-zero if memory ran out. */
SA_LINKED int sa_run(const int64_t *cells, int64_t allowed) {
  const sa_launch *launch = (const sa_launch *)cells;
  for (int64_t n = 0; n < launch->pass_count; n++)
    if (sa_run_pass(cells, SA_RECORDS(const sa_pass, cells, launch->passes) + n, allowed)) return 1;
  return 0;
}
