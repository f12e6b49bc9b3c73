/* The body of a FCIDUMP can be gigabytes of Fortran numbers, which no library reader takes. */
#include <math.h>
#include <stdbool.h>
#include <stdlib.h>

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
    int power = abs(scale + exponent) > 999 ? 999 : abs(scale + exponent);
    if (!count) digits[count++] = '0';
    digits[count++] = 'e';
    digits[count++] = scale + exponent < 0 ? '-' : '+';
    for (int unit = 100; unit; unit /= 10) digits[count++] = (char)('0' + power / unit % 10);
    digits[count] = 0;
    *out = (negative ? -1 : 1) * strtod(digits, NULL);
    return isfinite(*out) ? at : NULL;
}

cdfci_parsed cdfci_parse_integrals(const char *text, uint64_t length, double *value, int32_t *index,
                                   int32_t *line) {
    cdfci_parsed parsed = {0, 0, 0};
    for (const char *at = text; at < text + length; at++, parsed.lines++) {
        at = skip_blanks(at);
        if (!ends_line(*at)) {
            at = read_real(at, value + parsed.records);
            for (int k = 0; at && k < 4; k++)
                at = is_blank(*at) ? read_integer(skip_blanks(at), index + 4 * parsed.records + k)
                                   : NULL;
            if (!at || !ends_line(*(at = skip_blanks(at)))) return parsed;
            line[parsed.records++] = (int32_t)parsed.lines;
        }
        while (*at != '\n') at++;
    }
    parsed.ok = 1;
    return parsed;
}
