/* Parse lines of plainly written numbers. It reads a passage exactly as `rows.read_lines` would, or else
 * declines it, so that every message about a faulty line comes from one place. */
#include <stdint.h>
#include <string.h>

#define INLINE static inline __attribute__((always_inline))

enum { IGNORED = -1, EMPTY = -2 }; /* other roles: a coordinate's mode, or modes + a number's place */
enum { LOWEST_POWER = -342, HIGHEST_POWER = 308, MOST_DIGITS = 19, NO_MARK = 256 };

/* Laid out as `parser.py` packs it. The address of each mode's coordinates follows. */
typedef struct {
  const char *start, *end; /* whole lines; the last byte is a line feed */
  int64_t room, wide_coords;
  const int32_t *roles; /* of each column */
  const uint64_t *powers_of_five;
  int64_t columns, modes, width;
  int64_t separator, decimal_mark; /* a separator of 0 stands for white space */
  int64_t integers, lowest, highest;
  uint64_t *numbers; /* row after row */
  void *coords[];
} Task;

typedef struct {
  uint64_t digits;
  int64_t exponent; /* of ten */
  int negative, truncated;
} Decimal;

static const uint64_t TENS[] = {1, 10, 100, 1000, 10000, 100000, 1000000, 10000000, 100000000};
static const double EXACT_TENS[] = {1e0,  1e1,  1e2,  1e3,  1e4,  1e5,  1e6,  1e7,  1e8,  1e9,  1e10, 1e11,
                                    1e12, 1e13, 1e14, 1e15, 1e16, 1e17, 1e18, 1e19, 1e20, 1e21, 1e22};

INLINE int is_digit(char c) { return (unsigned char)(c - '0') < 10; }

INLINE int is_exponent(char c) { return (c | 33) == 'e'; } /* e, E, or Fortran's d or D */

/* Append a run of digits to `value`, eight at a time. Past 19 digits it wraps around. */
INLINE const char *digits(const char *p, const char *end, uint64_t *value) {
#if __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__
  while (end - p >= 8) {
    uint64_t word;
    memcpy(&word, p, 8);
    word ^= 0x3030303030303030;
    const uint64_t others = ((word + 0x7676767676767676) | word) & 0x8080808080808080;
    const int count = others ? __builtin_ctzll(others) / 8 : 8;
    word = word << (32 - 4 * count) << (32 - 4 * count);
    word = (word * 10 + (word >> 8)) & 0x00ff00ff00ff00ff;
    word = (word * 100 + (word >> 16)) & 0x0000ffff0000ffff;
    *value = *value * TENS[count] + (uint32_t)(word * 10000 + (word >> 32));
    if (others) return p + count;
    p += 8;
  }
#endif
  for (; is_digit(*p); p++) *value = *value * 10 + (uint64_t)(*p - '0');
  return p;
}

/* Keep the first 19 significant digits of a long number. */
static Decimal shortened(const char *p, const char *end, Decimal number) {
  number.digits = 0;
  for (int kept = 0; p < end; p++) {
    if (!is_digit(*p)) continue;
    if (kept < MOST_DIGITS) {
      number.digits = number.digits * 10 + (uint64_t)(*p - '0');
      kept += number.digits != 0;
    } else {
      number.exponent++;
      number.truncated |= *p != '0';
    }
  }
  return number;
}

/* Each reader returns the first byte that it did not use, or NULL to decline. */
INLINE const char *decimal(const char *p, const char *end, int mark, Decimal *found) {
  Decimal number = {.negative = *p == '-'};
  const char *const first = p += (*p == '-') | (*p == '+');
  if (is_digit(*p) && p[1] == mark) number.digits = (uint64_t)(*p++ - '0');
  else p = digits(p, end, &number.digits);
  int64_t count = p - first;
  if (*p == mark) {
    const char *const fraction = p + 1;
    p = digits(fraction, end, &number.digits);
    number.exponent = fraction - p;
    count += p - fraction;
  }
  if (!count) return 0;
  if (count > MOST_DIGITS) number = shortened(first, p, number);
  if (is_exponent(*p)) {
    const int negative = *++p == '-';
    const char *const start = p += (*p == '-') | (*p == '+');
    int64_t power = 0;
    for (; is_digit(*p) && p - start < 6; p++) power = power * 10 + (*p - '0');
    if (p == start) return 0;
    number.exponent += negative ? -power : power;
  }
  *found = number;
  return p;
}

/* The bits of the double nearest to digits * 10^exponent, by the method of Eisel and Lemire ("Number
 * parsing at a gigabyte per second"), or 0 if that double is not a normal one. */
INLINE uint64_t nearest(uint64_t digits, int64_t exponent, const uint64_t *powers_of_five) {
  if (exponent < LOWEST_POWER || exponent > HIGHEST_POWER) return 0;
  const uint64_t *const power = powers_of_five + 2 * (exponent - LOWEST_POWER);
  const int zeros = __builtin_clzll(digits);
  __uint128_t product = (__uint128_t)(digits << zeros) * power[0];
  if (((product >> 64) & 0x1ff) == 0x1ff) product += ((__uint128_t)(digits << zeros) * power[1]) >> 64;
  const uint64_t high = (uint64_t)(product >> 64), top = high >> 63;
  uint64_t mantissa = high >> (9 + top); /* one bit more than a double has */
  const int64_t biased = ((217706 * exponent) >> 16) + 1086 + (int64_t)top - zeros; /* 217706 / 2^16: log2 10 */
  if (biased <= 0 || biased >= 2046) return 0;
  if ((uint64_t)product <= 1 && exponent >= -4 && exponent <= 23 && (mantissa & 3) == 1 &&
      mantissa << (9 + top) == high)
    mantissa--; /* Exactly half way: round to even. */
  return ((uint64_t)(biased - 1) << 52) + ((mantissa + 1) >> 1);
}

INLINE const char *real(const char *p, const Task *task, int mark, uint64_t *bits) {
  Decimal number;
  if (!(p = decimal(p, task->end, mark, &number))) return 0;
  if (!number.digits) {
    *bits = 0;
  } else if (number.digits < 1000000000000 && number.exponent <= 0 && number.exponent >= -22) {
    const double value = (double)(int64_t)number.digits / EXACT_TENS[-number.exponent];
    memcpy(bits, &value, 8);
  } else {
    if (!(*bits = nearest(number.digits, number.exponent, task->powers_of_five))) return 0;
    if (number.truncated && *bits != nearest(number.digits + 1, number.exponent, task->powers_of_five)) return 0;
  }
  *bits |= (uint64_t)number.negative << 63;
  return p;
}

/* An integer with a sign, or written as a real, as `numpy.savetxt` and R do. */
static const char *any_integer(const char *p, const char *end, int mark, int64_t *value) {
  Decimal number;
  if (!(p = decimal(p, end, mark, &number)) || number.truncated) return 0;
  for (; number.digits && number.exponent < 0; number.exponent++, number.digits /= 10)
    if (number.digits % 10) return 0;
  for (; number.digits && number.exponent > 0; number.exponent--, number.digits *= 10)
    if (number.digits > INT64_MAX / 10) return 0;
  if (number.digits > INT64_MAX) return 0;
  *value = number.negative ? -(int64_t)number.digits : (int64_t)number.digits;
  return p;
}

INLINE const char *integer(const char *p, const char *end, int mark, int64_t *value) {
  uint64_t found = 0;
  const char *const after = digits(p, end, &found);
  if (after == p || after - p >= MOST_DIGITS || *after == mark || is_exponent(*after)) {
    int64_t other = 0;
    p = any_integer(p, end, mark, &other);
    *value = other;
    return p;
  }
  *value = (int64_t)found;
  return after;
}

INLINE const char *padding(const char *p, char separator) {
  while (*p == ' ' || (*p == '\t' && separator != '\t')) p++;
  return p;
}

/* The text of a label or of another column that is not read, unless a comment may hide in it. */
static const char *ignored(const char *p, char separator, int quoted) {
  const char *const start = p;
  for (; *p != '\n' && *p != '"'; p++) {
    if (!quoted && (separator ? *p == separator : *p == ' ' || *p == '\t')) break;
    if (*p == '\\' || (!quoted && (*p == '#' || *p == '%' || (*p == '/' && p == start)))) return 0;
    if (!quoted && !separator && (signed char)*p < ' ') return 0; /* perhaps white space of another kind */
  }
  return p > start || separator || quoted ? p : 0;
}

/* Whether a comment starts here, and not a spreadsheet's #N/A or #DIV/0!. */
static int is_hash_comment(const char *p) {
  if (*p++ != '#' || (p[0] == 'N' && p[1] == '/' && p[2] == 'A')) return 0;
  const char *const start = p;
  while ((*p >= 'A' && *p <= 'Z') || *p == '/' || *p == '0') p++;
  return p == start || (*p != '!' && *p != '?');
}

static const char *next_line(const char *p) {
  while (*p++ != '\n') {}
  return p;
}

/* A blank line, an empty row of a spreadsheet, or a comment. */
static const char *line_without_content(const char *p) {
  p = padding(p, 0);
  if (*p == '%' || (*p == '/' && p[1] == '/') || is_hash_comment(p)) return next_line(p);
  while (*p == ' ' || *p == '\t' || *p == ',' || *p == ';' || *p == '"') p++;
  return *p == '\n' ? p + 1 : 0;
}

INLINE const char *cell(const char *p, const Task *task, int64_t role, int mark, int64_t row) {
  int64_t whole;
  uint64_t bits;
  if (role < task->modes) {
    if (!(p = integer(p, task->end, mark, &whole))) return 0;
    void *const column = task->coords[role];
    if (task->wide_coords) ((int64_t *)column)[row] = whole;
    else if (whole == (int32_t)whole) ((int32_t *)column)[row] = (int32_t)whole;
    else return 0;
    return p;
  }
  if (task->integers) {
    if (!(p = integer(p, task->end, mark, &whole)) || whole < task->lowest || whole > task->highest) return 0;
    bits = (uint64_t)whole;
  } else if (!(p = real(p, task, mark, &bits))) {
    return 0;
  }
  task->numbers[row * task->width + role - task->modes] = bits;
  return p;
}

/* The usual row: only numbers, in order, with one separator or space between them. */
INLINE const char *tidy_row(const char *p, const Task *task, int64_t row) {
  const char between = task->separator ? (char)task->separator : ' ';
  for (int64_t column = 0; column < task->columns; column++) {
    if (!(p = cell(p, task, column, (int)task->decimal_mark, row))) return 0;
    if (*p++ != (column + 1 < task->columns ? between : '\n')) return 0;
  }
  return p;
}

static const char *any_row(const char *p, const Task *task, int64_t row) {
  const char separator = (char)task->separator;
  for (int64_t column = 0; column < task->columns; column++) {
    const char *const after_last = p;
    p = padding(p, separator);
    if (column && separator) {
      if (*p != separator) return 0;
      p = padding(p + 1, separator);
    } else if (column && p == after_last) {
      return 0;
    }
    const int quoted = *p == '"', role = task->roles[column];
    const int mark = quoted || task->decimal_mark != separator ? (int)task->decimal_mark : NO_MARK;
    p += quoted;
    if (role != EMPTY) p = role == IGNORED ? ignored(p, separator, quoted) : cell(p, task, role, mark, row);
    if (!p || (quoted && *p++ != '"')) return 0;
  }
  while (*p == ' ' || *p == '\t' || (separator && *p == separator)) p++;
  if (*p == '\n') return p + 1;
  return (p[-1] == ' ' || p[-1] == '\t') && is_hash_comment(p) ? next_line(p) : 0;
}

/* Return the number of rows, or -1 to decline. */
int sa_parse(const Task *restrict task) {
  int tidy = task->decimal_mark != task->separator;
  for (int64_t column = 0; column < task->columns; column++) tidy &= task->roles[column] == column;
  int rows = 0;
  for (const char *p = task->start, *next; p < task->end; p = next) {
    if (*p == '\n') {
      next = p + 1;
    } else if (rows < task->room && tidy && (next = tidy_row(p, task, rows))) {
      rows++;
    } else if (!(next = line_without_content(p))) {
      if (rows == task->room || !(next = any_row(p, task, rows++))) return -1;
      tidy = 0; /* The next row is probably spelled like this one. */
    }
  }
  return rows;
}
