/* The way in from Python: from operands to results in one step.
 *
 * Python's headers need not be installed. The few functions that are used belong to its stable ABI, and
 * support.py enters their addresses. The structs of an array and a dtype are part of NumPy 2's ABI. */

typedef struct object { char counts[SA_OBJECT_BYTES - sizeof(void *)]; struct object *type; } object;
typedef struct { object head; void *data; int ndim; int64_t *shape, *strides; object *base, *dtype; int flags; } ndarray;
typedef struct { object head, *scalar; char codes[4]; int number; uint64_t flags; int64_t item_bytes; } descriptor;
enum { CONTIGUOUS = 0x1, ALIGNED = 0x100, WRITABLE = 0x400, FAST_CALL = 0x80, EQUAL = 2 };

SA_LINKED void sa_apply(int64_t *cells, const sa_rule *rule, int64_t count);
SA_LINKED int sa_run(const int64_t *cells, int64_t allowed);

#define STACK_WORKSPACE 8192
#define SMALL_ARRAY 2048 /* elements; more come from buffers.py, which aligns and recycles them */

/* support.py fills these in by name, in the order in which they stand here. */
static struct {
  void (*Py_IncRef)(object *), (*Py_DecRef)(object *), (*PyErr_Clear)(void), (*PyEval_RestoreThread)(void *);
  void *(*PyEval_SaveThread)(void), *(*PyErr_Occurred)(void);
  object *(*PyObject_GetAttr)(object *, object *), *(*PyObject_CallFunctionObjArgs)(object *, ...);
  object *(*PySequence_GetItem)(object *, int64_t), *(*PySequence_Tuple)(object *);
  object *(*PyTuple_GetItem)(object *, int64_t), *(*PyTuple_New)(int64_t), *(*PyTuple_Pack)(int64_t, ...);
  object *(*PyLong_FromLongLong)(long long), *(*PyBool_FromLong)(long);
  object *(*PyCFunction_NewEx)(void *, object *, object *);
  int64_t (*PyTuple_Size)(object *);
  long long (*PyLong_AsLongLong)(object *);
  int (*PyTuple_SetItem)(object *, int64_t, object *), (*PyType_IsSubtype)(object *, object *);
  int (*PyObject_RichCompareBool)(object *, object *, int), (*PyErr_ExceptionMatches)(object *);
} api;
static struct {
  object *none, *exception, *array_type, *byte, *dense_level;
  object *small_empty, *empty, *scratch, *other_width, *copy_into, *fail;
  object *shape, *format, *levels, *values, *data, *indices, *indptr;
} py;

#define ITEM api.PyTuple_GetItem
#define CALL(...) api.PyObject_CallFunctionObjArgs(__VA_ARGS__, NULL)

/* The references that a call owns. It drops them all at its end, however it ends. */
typedef struct { object **objects; int64_t count; } held;

static object *hold(held *held, object *x) { return x ? held->objects[held->count++] = x : x; }

static object *release(held *held, object *result) {
  if (result) api.Py_IncRef(result);
  while (held->count) api.Py_DecRef(held->objects[--held->count]);
  return result;
}

static object *item(held *held, object *sequence, int64_t number) {
  return sequence ? hold(held, api.PySequence_GetItem(sequence, number)) : 0;
}

static ndarray *as_array(object *x) {
  return x && (x->type == py.array_type || api.PyType_IsSubtype(x->type, py.array_type)) ? (ndarray *)x : 0;
}

static int64_t item_bytes(const ndarray *x) { return ((const descriptor *)x->dtype)->item_bytes; }

static int same(object *a, object *b) { return a == b || (a && api.PyObject_RichCompareBool(a, b, EQUAL) == 1); }

static object *tuple_of(held *held, const int64_t *numbers, int64_t count) {
  object *tuple = hold(held, api.PyTuple_New(count));
  for (int64_t n = 0; tuple && n < count; n++) {
    object *number = api.PyLong_FromLongLong(numbers[n]);
    if (!number) return 0;
    api.PyTuple_SetItem(tuple, n, number);
  }
  return tuple;
}

/* Descriptions come as sections of words, each after the count of its records. */
#define SECTION(type, name, words) \
  const int64_t name##_count = *(words)++; \
  const type *name = (const type *)(words); \
  (words) += name##_count * (int64_t)(sizeof(type) / sizeof(int64_t))

static int64_t *words_of(object *tuple) { return ((ndarray *)ITEM(tuple, 0))->data; }

static ndarray *allocate(held *held, const int64_t *shape, int64_t ndim, object *dtype, object *large) {
  int64_t count = 1;
  for (int64_t axis = 0; axis < ndim; axis++) count = sa_times(count, SA_MAX(shape[axis], 1));
  object *tuple = tuple_of(held, shape, ndim);
  return tuple ? (ndarray *)hold(held, CALL(count < SMALL_ARRAY ? py.small_empty : large, tuple, dtype)) : 0;
}

/* Returns whether two arrays may share memory, as far as their bounds tell. */
static int may_overlap(const ndarray *a, const ndarray *b) {
  intptr_t low[2], high[2];
  for (int n = 0; n < 2; n++) {
    const ndarray *x = n ? b : a;
    low[n] = (intptr_t)x->data, high[n] = low[n] + item_bytes(x);
    for (int axis = 0; axis < x->ndim; axis++) {
      if (!x->shape[axis]) return 0;
      const int64_t reach = x->strides[axis] * (x->shape[axis] - 1);
      if (reach < 0) low[n] += reach; else high[n] += reach;
    }
  }
  return low[0] < high[1] && low[1] < high[0];
}

static int can_hold(const ndarray *out, const int64_t *shape, int64_t ndim, object *dtype) {
  const int flags = CONTIGUOUS | ALIGNED | WRITABLE;
  if (out->ndim != ndim || (out->flags & flags) != flags || !same(out->dtype, dtype)) return 0;
  while (ndim--)
    if (out->shape[ndim] != shape[ndim]) return 0;
  return 1;
}

/* Runs a step, which is (words, dtype, ...), and returns the tuple of its outputs. A sparse input is
 * (levels, values). `offer` becomes the last output if it can. */
static object *run_step(object *step, const int64_t *numbers, object *const *inputs, object *offer) {
  const int64_t *words = words_of(step), allowed = *words++;
  SECTION(int64_t, table, words);
  SECTION(sa_rule, sizing, words);
  SECTION(sa_rule, placing, words);
  SECTION(sa_number, given, words);
  SECTION(sa_array, arrays, words);
  SECTION(sa_output, outputs, words);
  SECTION(int64_t, shapes, words);
  object *references[5 * arrays_count + 2 * outputs_count + 4], *dtype = ITEM(step, 1);
  held held = {references};
  int64_t cells[table_count];
  __builtin_memcpy(cells, table, sizeof cells);
  ndarray *out = as_array(offer);

  for (int64_t n = 0; n < given_count; n++) cells[given[n].cell] = numbers[given[n].number];
  for (const sa_array *wanted = arrays; wanted < arrays + arrays_count; wanted++) {
    object *x = inputs[wanted->input];
    if (wanted->level >= 0) x = item(&held, item(&held, item(&held, x, 0), wanted->level), wanted->is_crd);
    else if (!as_array(x)) x = item(&held, x, 1);
    if (as_array(x) && wanted->index_bytes && item_bytes((ndarray *)x) != wanted->index_bytes)
      x = hold(&held, CALL(py.other_width, x));
    const ndarray *array = as_array(x);
    if (!array) return release(&held, x ? CALL(py.fail, x) : 0);
    cells[wanted->cell] = wanted->is_length ? array->shape[0] : (intptr_t)array->data;
    if (out && may_overlap(out, array)) out = 0;
  }
  sa_apply(cells, sizing, sizing_count);

  object *made = hold(&held, api.PyTuple_New(outputs_count));
  for (int64_t n = 0; made && n < outputs_count; n++) {
    const int64_t ndim = outputs[n].ndim;
    int64_t shape[ndim + 1];
    for (int64_t axis = 0; axis < ndim; axis++) shape[axis] = cells[*shapes++];
    const int takes = out && n == outputs_count - 1 && can_hold(out, shape, ndim, dtype);
    ndarray *array = takes ? out : allocate(&held, shape, ndim, dtype, py.empty);
    if (!array) return release(&held, 0);
    cells[outputs[n].cell] = (intptr_t)array->data;
    api.Py_IncRef(&array->head), api.PyTuple_SetItem(made, n, &array->head);
  }
  sa_launch *launch = (sa_launch *)cells;
  const int64_t bytes = launch->workspace_bytes + SA_LINE;
  char small[STACK_WORKSPACE];
  const ndarray *large = made && bytes > STACK_WORKSPACE ? allocate(&held, &bytes, 1, py.byte, py.scratch) : 0;
  if (!made || (bytes > STACK_WORKSPACE && !large)) return release(&held, 0);
  launch->workspace = sa_lines((intptr_t)(large ? large->data : small));
  sa_apply(cells, placing, placing_count);

  void *state = api.PyEval_SaveThread();
  const int failed = sa_run(cells, allowed);
  api.PyEval_RestoreThread(state);
  return release(&held, failed ? CALL(py.fail) : made);
}

/* run(step, numbers, inputs, offer), where `numbers` and `inputs` are tuples. */
static object *run(object *self, object *const *arguments, int64_t count) {
  const int64_t number_count = api.PyTuple_Size(arguments[1]), input_count = api.PyTuple_Size(arguments[2]);
  if (number_count < 0 || input_count < 0) return 0;
  int64_t numbers[number_count + 1];
  object *inputs[input_count + 1];
  for (int64_t n = 0; n < number_count; n++) numbers[n] = api.PyLong_AsLongLong(ITEM(arguments[1], n));
  for (int64_t n = 0; n < input_count; n++) inputs[n] = ITEM(arguments[2], n);
  return api.PyErr_Occurred() ? 0 : run_step(arguments[0], numbers, inputs, arguments[3]);
}

static int is_sound(const ndarray *pos, const ndarray *crd, int64_t minor, int64_t ordered, int64_t allowed) {
  const int wide = item_bytes(crd) == 8;
  const sa_indices given = {pos->data, crd->data, wide, pos->shape[0] - 1, minor, crd->shape[0], ordered};
  if (given.entries < SA_ENTRIES_PER_THREAD) return !sa_check(given, 1);
  void *state = api.PyEval_SaveThread();
  const int failed = sa_check(given, allowed);
  api.PyEval_RestoreThread(state);
  return !failed;
}

/* check(pos, crd, minor, ordered, threads) */
static object *check(object *self, object *const *arguments, int64_t count) {
  int64_t numbers[3];
  for (int n = 0; n < 3; n++) numbers[n] = api.PyLong_AsLongLong(arguments[2 + n]);
  const ndarray *pos = as_array(arguments[0]), *crd = as_array(arguments[1]);
  if (api.PyErr_Occurred()) return 0;
  const int is_level = pos && crd && pos->ndim == 1 && crd->ndim == 1 && pos->shape[0];
  return api.PyBool_FromLong(is_level && is_sound(pos, crd, numbers[0], numbers[1], numbers[2]));
}

/* Guards: whether operands are like those that a call was prepared for. */

/* An operand that has passed its guard. */
typedef struct { object *levels, *values; ndarray *pos, *crd; int64_t minor; } opened;

static int is_vector(const ndarray *x, object *dtype, int64_t length) {
  const int flags = CONTIGUOUS | ALIGNED;
  return x && x->ndim == 1 && x->shape[0] == length && (x->flags & flags) == flags && same(x->dtype, dtype);
}

/* Returns whether an extent is in range, and equal to the others of its size. `sizes` starts at -1. */
static int fits_size(int64_t *sizes, const sa_size *ranges, int64_t size, int64_t extent) {
  if (sizes[size] < 0 && ranges[size].least <= extent && extent <= ranges[size].most) sizes[size] = extent;
  return extent >= 0 && sizes[size] == extent;
}

/* `like` is (type, dtype, detail). The detail is a Tensor's format, a matrix's index dtype, or else a
 * function that returns the entries of an operand if it is of the same kind. */
static int fits(held *held, object *x, object *like, const sa_guard *guard, const sa_axis *axes,
                const sa_size *ranges, int64_t *sizes, opened *found) {
  if (x->type != ITEM(like, 0)) return 0;
  if (guard->family == SA_DENSE) {
    const ndarray *array = (ndarray *)x;
    if (array->ndim != guard->ndim || !(array->flags & ALIGNED) || !same(array->dtype, ITEM(like, 1))) return 0;
    int64_t packed = item_bytes(array);
    for (const sa_axis *axis = axes; axis < axes + guard->ndim; axis++) {
      const int64_t extent = array->shape[axis->mode], stride = guard->has_gaps ? axis->stride : packed;
      if (!fits_size(sizes, ranges, axis->size, extent)) return 0;
      if (array->strides[axis->mode] != stride && (guard->has_gaps || (extent > 1 && guard->most))) return 0;
      packed *= extent;
    }
    found->values = x;
    return 1;
  }
  object *shape = hold(held, api.PyObject_GetAttr(x, py.shape));
  if (!shape || api.PyTuple_Size(shape) != guard->ndim) return 0;
  for (const sa_axis *axis = axes; axis < axes + guard->ndim; axis++)
    if (!fits_size(sizes, ranges, axis->size, api.PyLong_AsLongLong(ITEM(shape, axis->mode)))) return 0;
  if (guard->family == SA_LOOSE) {
    object *nnz = hold(held, CALL(ITEM(like, 2), x));
    const int64_t entries = nnz ? api.PyLong_AsLongLong(nnz) : -1;
    return guard->least <= entries && entries <= guard->most;
  }
  const int is_tensor = guard->family == SA_TENSOR;
  const ndarray *values = as_array(found->values = hold(held, api.PyObject_GetAttr(x, is_tensor ? py.values : py.data)));
  if (!values || values->ndim != 1) return 0;
  const int64_t entries = values->shape[0];
  if (entries < guard->least || entries > guard->most || !is_vector(values, ITEM(like, 1), entries)) return 0;
  if (is_tensor)
    return same(hold(held, api.PyObject_GetAttr(x, py.format)), ITEM(like, 2)) &&
           (found->levels = hold(held, api.PyObject_GetAttr(x, py.levels)));
  found->minor = sizes[axes[0].size];
  return is_vector(found->crd = as_array(hold(held, api.PyObject_GetAttr(x, py.indices))), ITEM(like, 2), entries) &&
         is_vector(found->pos = as_array(hold(held, api.PyObject_GetAttr(x, py.indptr))), ITEM(like, 2),
                   sizes[axes[1].size] + 1);
}

/* Returns what the kernel reads of an operand as it is, or null if that needs Python or there is an error. */
static object *as_it_is(held *held, const opened *x, const sa_guard *guard, int64_t ordered, int64_t allowed) {
  if (guard->family == SA_DENSE) return x->values;
  object *levels = x->levels;
  if (guard->family == SA_COMPRESSED) {
    if (!is_sound(x->pos, x->crd, x->minor, ordered, allowed)) return 0;
    object *level = hold(held, api.PyTuple_Pack(2, x->pos, x->crd));
    levels = level ? hold(held, api.PyTuple_Pack(2, py.dense_level, level)) : 0;
  }
  return levels ? hold(held, api.PyTuple_Pack(2, levels, x->values)) : 0;
}

/* Makes a warm call, which is (words, likes, readers, step or None, finish, test or None, answer).
 * Returns None if it does not fit: if a guard fails, or the test gives another answer for these operands. */
static object *attempt(object *call, object *operands, object *out) {
  int64_t *lease = words_of(call);
  const int64_t *words = lease + 1, allowed = *words++;
  SECTION(sa_guard, guards, words);
  SECTION(sa_axis, axes, words);
  SECTION(sa_size, ranges, words);
  SECTION(sa_source, sources, words);
  SECTION(sa_reading, readings, words);
  object *references[4 * guards_count + 4 * readings_count + 6], *inputs[readings_count + 1];
  held held = {references};
  int64_t sizes[ranges_count + 1], numbers[sources_count + 1];
  opened found[guards_count + 1];
  if (!*lease || api.PyTuple_Size(operands) != guards_count) return release(&held, py.none);
  for (int64_t n = 0; n < ranges_count; n++) sizes[n] = -1;
  for (int64_t n = 0; n < guards_count; axes += guards[n++].ndim)
    if (!fits(&held, ITEM(operands, n), ITEM(ITEM(call, 1), n), &guards[n], axes, ranges, sizes, &found[n])) {
      if (api.PyErr_Occurred() && !api.PyErr_ExceptionMatches(py.exception)) return release(&held, 0); /* Ctrl-C */
      api.PyErr_Clear(); /* What is wrong with an operand is for the slow way in to say. */
      return release(&held, py.none);
    }
  if (ITEM(call, 5) != py.none) {
    object *answer = hold(&held, CALL(ITEM(call, 5), operands));
    if (!same(answer, ITEM(call, 6))) return release(&held, answer ? py.none : 0);
  }
  *lease -= *lease > 0;

  for (int64_t n = 0; n < sources_count; n++) numbers[n] = sources[n].size < 0 ? sources[n].value : sizes[sources[n].size];
  for (int64_t n = 0; n < readings_count; n++) {
    const int64_t at = readings[n].operand;
    inputs[n] = readings[n].is_direct ? as_it_is(&held, &found[at], &guards[at], readings[n].ordered, allowed) : 0;
    if (!inputs[n] && !api.PyErr_Occurred()) inputs[n] = hold(&held, CALL(ITEM(ITEM(call, 2), n), ITEM(operands, at)));
    if (!inputs[n]) return release(&held, 0);
  }

  if (ITEM(call, 3) == py.none) {
    object *arrays = hold(&held, api.PyTuple_New(readings_count));
    object *tuple = arrays ? tuple_of(&held, numbers, sources_count) : 0;
    if (!tuple) return release(&held, 0);
    for (int64_t n = 0; n < readings_count; n++) api.Py_IncRef(inputs[n]), api.PyTuple_SetItem(arrays, n, inputs[n]);
    return release(&held, hold(&held, CALL(ITEM(call, 4), tuple, arrays, out)));
  }
  object *made = hold(&held, run_step(ITEM(call, 3), numbers, inputs, out));
  object *result = made && api.PyTuple_Size(made) == 1 ? ITEM(made, 0) : made;
  return release(&held, !result || out == py.none || result == out ? result : hold(&held, CALL(py.copy_into, out, result)));
}

/* first_fit(calls, operands, out) makes the first call of a tuple that fits, or returns None. */
static object *first_fit(object *self, object *const *arguments, int64_t count) {
  object *operands = api.PySequence_Tuple(arguments[1]), *result = py.none;
  if (!operands) return 0;
  api.Py_IncRef(result);
  for (int64_t n = 0; result == py.none && n < api.PyTuple_Size(arguments[0]); n++) {
    api.Py_DecRef(result);
    result = attempt(ITEM(arguments[0], n), operands, arguments[2]);
  }
  api.Py_DecRef(operands);
  return result;
}

/* Takes the addresses for `api` and then those for `py`, and returns the tuple of the functions above. */
object *sa_module(void *const *addresses) {
  static struct { const char *name; void *function; int flags; const char *doc; } methods[] = {
      {"run", run, FAST_CALL}, {"check", check, FAST_CALL}, {"first_fit", first_fit, FAST_CALL}};
  __builtin_memcpy(&api, addresses, sizeof api);
  __builtin_memcpy(&py, addresses + sizeof api / sizeof(void *), sizeof py);
  object *functions = api.PyTuple_New(3);
  for (int n = 0; functions && n < 3; n++) api.PyTuple_SetItem(functions, n, api.PyCFunction_NewEx(&methods[n], 0, 0));
  return functions;
}
