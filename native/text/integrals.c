/* The body of a FCIDUMP can be gigabytes of Fortran numbers, which no library reader takes. */
#include <float.h>
#include <math.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdlib.h>
#include <string.h>

#include "cdfci.h"

static bool is_digit(char c) { return c >= '0' && c <= '9'; }

static bool is_blank(char c) { return c == ' ' || c == '\t' || c == '\r' || c == ','; }

static bool ends_line(char c) { return c == '\n' || c == '!' || c == '#'; }

static const char *skip_blanks(const char *at) {
    while (is_blank(*at)) at++;
    return at;
}

/* Each reader returns the place after its number, or NULL. */
static const char *read_integer(const char *at, int32_t *out) {
    bool negative = *at == '-';
    at += negative || *at == '+';
    if (!is_digit(*at)) return NULL;
    int32_t value = 0;
    for (; is_digit(*at); at++) value = value < 100000000 ? 10 * value + (*at - '0') : value;
    *out = negative ? -value : value;
    return at;
}

/* Several times faster than strtod. False where the rounding is in doubt. */
static bool convert_quickly(const char *digits, int count, int32_t power, double *out) {
    static const long double powers[] = {1e0L,  1e1L,  1e2L,  1e3L,  1e4L,  1e5L,  1e6L,
                                         1e7L,  1e8L,  1e9L,  1e10L, 1e11L, 1e12L, 1e13L,
                                         1e14L, 1e15L, 1e16L, 1e17L, 1e18L, 1e19L, 1e20L,
                                         1e21L, 1e22L, 1e23L, 1e24L, 1e25L, 1e26L, 1e27L};
    if (LDBL_MANT_DIG < 64 || count > 19 || power > 0 || power < -27) return false;
    uint64_t whole = 0;
    for (int i = 0; i < count; i++) whole = 10 * whole + (digits[i] - '0');
    long double value = whole / powers[-power]; /* both are exact */
    *out = (double)(value * (1 - 0x1p-62L));
    return *out == (double)(value * (1 + 0x1p-62L));
}

/* digits * 10^power, correctly rounded. `digits` has room for an exponent. */
static double convert(char *digits, int count, int32_t power) {
    double value;
    if (convert_quickly(digits, count, power, &value)) return value;
    int size = abs(power) > 999 ? 999 : abs(power);
    if (!count) digits[count++] = '0';
    digits[count++] = 'e';
    digits[count++] = power < 0 ? '-' : '+';
    for (int unit = 100; unit; unit /= 10) digits[count++] = (char)('0' + size / unit % 10);
    digits[count] = 0;
    return strtod(digits, NULL);
}

static const char *read_real(const char *at, double *out) {
    enum { KEPT = 40 };
    char digits[KEPT + 16]; /* without a decimal point, so that the locale does not matter */
    int count = 0;
    int32_t scale = 0, exponent = 0;
    bool negative = *at == '-', after_point = false, seen = false;
    for (at += negative || *at == '+'; is_digit(*at) || (*at == '.' && !after_point); at++) {
        if (*at == '.') {
            after_point = true;
            continue;
        }
        seen = true;
        if (count == KEPT) {
            scale += !after_point;
        } else {
            if (count || *at != '0') digits[count++] = *at;
            scale -= after_point;
        }
    }
    if (!seen) return NULL;
    char letter = (char)(*at | 0x20);
    if (letter == 'e' || letter == 'd' || letter == 'q')
        at = read_integer(at + 1, &exponent);
    else if (*at == '+' || *at == '-') /* Fortran drops the letter from 1.0E-100 */
        at = read_integer(at, &exponent);
    if (!at) return NULL;
    *out = (negative ? -1 : 1) * convert(digits, count, scale + exponent);
    return isfinite(*out) ? at : NULL;
}

static bool read_indices(const char *at, int32_t *index) {
    for (int k = 0; at && k < 4; k++)
        at = is_blank(*at) ? read_integer(skip_blanks(at), index + k) : NULL;
    return at && ends_line(*skip_blanks(at));
}

/* `re im` or `(re,im)`, where the imaginary part is no more than rounding. */
static const char *read_real_as_complex(const char *at, double *value) {
    bool is_bracketed = *at == '(';
    at = read_real(skip_blanks(at + is_bracketed), value);
    if (!at || !is_blank(*at)) return NULL;
    const char *first = skip_blanks(at);
    double imaginary;
    at = read_real(first, &imaginary);
    if (!at || fabs(imaginary) > 1e-14) return NULL;
    /* A bare 0 could be the first of five indices. */
    if (!is_bracketed) return memchr(first, '.', at - first) ? at : NULL;
    at = skip_blanks(at);
    return *at == ')' ? at + 1 : NULL;
}

static bool read_parted(const char *at, double *value, int32_t *index) {
    return read_indices(read_real(at, value), index) ||
           read_indices(read_real_as_complex(at, value), index);
}

/* Fortran's 4I3: the last twelve columns are the indices, and the value may touch them too. */
static bool read_touching(const char *at, const char *end, double *value, int32_t *index) {
    enum { WIDTH = 3, LONGEST_VALUE = 48 };
    while (end > at && is_blank(end[-1])) end--;
    ptrdiff_t value_length = end - at - 4 * WIDTH;
    if (value_length < 1 || value_length > LONGEST_VALUE) return false;
    char field[LONGEST_VALUE + 1];
    for (int k = 0; k < 4; k++) {
        memcpy(field, at + value_length + k * WIDTH, WIDTH);
        field[WIDTH] = '\n';
        const char *first = skip_blanks(field);
        bool is_padded = *first == '0' && first != field + WIDTH - 1;
        if (is_padded || read_integer(first, index + k) != field + WIDTH) return false;
    }
    memcpy(field, at, value_length);
    field[value_length] = '\n';
    const char *after = read_real(field, value);
    return after && *skip_blanks(after) == '\n';
}

cdfci_parsed cdfci_parse_integrals(const char *text, uint64_t length, int may_touch, double *value,
                                   int32_t *index, int32_t *line) {
    cdfci_parsed parsed = {0, 0, 0};
    for (const char *at = text; at < text + length; at++, parsed.lines++) {
        const char *first = skip_blanks(at);
        at = memchr(first, '\n', text + length - first);
        if (ends_line(*first)) continue;
        double *own_value = value + parsed.records;
        int32_t *own_index = index + 4 * parsed.records;
        if (!read_parted(first, own_value, own_index) &&
            !(may_touch && read_touching(first, at, own_value, own_index)))
            return parsed;
        line[parsed.records++] = (int32_t)parsed.lines;
    }
    parsed.ok = 1;
    return parsed;
}
