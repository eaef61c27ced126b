/* Writes numbers as `%.14g` does, and the commonest ones without `sprintf`. */

/* Writes the digits of `rest`, with zeros before them up to `width`. Gives their end. */
static char *write_digits (char *text, long long rest, int width) {
  char reversed[20];
  int count = 0;
  for (; rest > 0 || count < width; rest /= 10) reversed[count++] = (char)('0' + rest % 10);
  while (count > 0) *text++ = reversed[--count];
  return text;
}

/* Says whether the number is whole, with at most 14 digits. */
static inline int is_short_integer (lua_Number number) {
  return fabs(number) < 1e14 && number == (lua_Number)(long long)number;
}

/* `text` has LUAI_MAXNUMBER2STR bytes. Gives the length, without the zero byte at the end. */
static int format_number (char *text, lua_Number number) {
  lua_Number size = fabs(number);
  long long whole, fraction = 0;
  char *end = text;
  if (is_short_integer(number)) {
    whole = (long long)size;
  } else {
    /* A decimal of up to 15 digits comes back unchanged from the double that is nearest to it. */
    long long units = size < 1e10 ? (long long)(size * 1e4 + 0.5) : 0;
    if ((lua_Number)units / 1e4 != size) return lua_number2str(text, number);
    whole = units / 10000;
    fraction = units % 10000;
  }
  if (signbit(number)) *end++ = '-';
  end = write_digits(end, whole, 1);
  if (fraction > 0) {
    *end++ = '.';
    end = write_digits(end, fraction, 4);
    while (end[-1] == '0') end--;
  }
  *end = '\0';
  return (int)(end - text);
}
