/* The fast path of `cjson.encode`, for the default settings and for plain arrays and objects. It
 * gives up on anything else, and the encoder in Rust then gives the result or the error.
 *
 * It raises no error and never lets the collector run, so it can read tables directly. It writes to
 * the buffer that Lua joins strings in, which counts toward the script's memory. */

#define JSON_MAX_DEPTH 64
/* The most bytes and table slots that it goes through, since no limit is checked meanwhile. */
#define JSON_MAX_WORK (8 << 20)
/* After this much work the limits are checked, and the memory for the result is tried first. */
#define JSON_LONG_WORK 1024
#define JSON_MAX_KEPT_BUFFER (32 << 10)

/* The functions that take one return 0 to give up. */
typedef struct JsonWriter {
  global_State *g;
  size_t len;
  size_t slots;
} JsonWriter;

/* Unlike Lua's own allocations, this one can fail without an error. */
static int json_resize (global_State *g, size_t size) {
  char *buffer = g->frealloc(g->ud, g->buff.buffer, g->buff.buffsize, size);
  if (buffer == NULL) return 0;
  g->totalbytes = g->totalbytes - g->buff.buffsize + size;
  g->buff.buffer = buffer;
  g->buff.buffsize = size;
  return 1;
}

/* Gives the place for up to `size` more bytes, or NULL. */
static inline char *json_room (JsonWriter *out, size_t size) {
  size_t needed = out->len + size;
  if (needed + out->slots > JSON_MAX_WORK) return NULL;
  if (needed > out->g->buff.buffsize && !json_resize(out->g, 2 * needed)) return NULL;
  return out->g->buff.buffer + out->len;
}

static inline int json_write (JsonWriter *out, const char *text, size_t len) {
  char *place = json_room(out, len);
  if (place == NULL) return 0;
  memcpy(place, text, len);
  out->len += len;
  return 1;
}

static int json_escape (JsonWriter *out, unsigned char byte) {
  static const char bytes[] = "\"\\/\b\f\t\n\r", letters[] = "\"\\/bftnr", hex[] = "0123456789abcdef";
  const char *found = memchr(bytes, byte, sizeof bytes - 1);
  char escape[] = {'\\', 'u', '0', '0', hex[byte >> 4], hex[byte & 15]};
  if (found != NULL) escape[1] = letters[found - bytes];
  return json_write(out, escape, found != NULL ? 2 : sizeof escape);
}

static inline int json_is_plain (unsigned char byte) {
  return byte >= ' ' && byte != '"' && byte != '\\' && byte != '/' && byte != 127;
}

static int json_string (JsonWriter *out, const TString *string) {
  const char *rest = getstr(string), *end = rest + string->tsv.len;
  if (!json_write(out, "\"", 1)) return 0;
  for (;;) {
    char *place = json_room(out, (size_t)(end - rest));
    const char *start = rest;
    if (place == NULL) return 0;
    while (rest < end && json_is_plain((unsigned char)*rest)) *place++ = *rest++;
    out->len += (size_t)(rest - start);
    if (rest == end) return json_write(out, "\"", 1);
    if (!json_escape(out, (unsigned char)*rest++)) return 0;
  }
}

static int json_value (JsonWriter *out, const TValue *value, int depth);

/* The table is an array if it has only the start of its array part, and an object if it has only
 * string keys. These come in the order of `pairs`. */
static int json_table (JsonWriter *out, const Table *table, int depth) {
  int len = 0, fields = 0;
  out->slots += (size_t)table->sizearray + (size_t)sizenode(table);
  if (depth > JSON_MAX_DEPTH || out->slots > JSON_MAX_WORK) return 0;
  for (int i = 0; i < table->sizearray; i++) {
    if (ttisnil(&table->array[i])) continue;
    if (i != len++ || !json_write(out, i == 0 ? "[" : ",", 1)) return 0;
    if (!json_value(out, &table->array[i], depth)) return 0;
  }
  for (int i = 0; i < sizenode(table); i++) {
    const Node *node = gnode(table, i);
    if (ttisnil(gval(node))) continue;
    if (len > 0 || !ttisstring(gkey(node)) || !json_write(out, fields++ == 0 ? "{" : ",", 1)) return 0;
    if (!json_string(out, rawtsvalue(gkey(node))) || !json_write(out, ":", 1)) return 0;
    if (!json_value(out, gval(node), depth)) return 0;
  }
  if (len == 0 && fields == 0) return json_write(out, "{}", 2);
  return json_write(out, len > 0 ? "]" : "}", 1);
}

static int json_value (JsonWriter *out, const TValue *value, int depth) {
  switch (ttype(value)) {
    case LUA_TSTRING: return json_string(out, rawtsvalue(value));
    case LUA_TTABLE: return json_table(out, hvalue(value), depth + 1);
    case LUA_TBOOLEAN: return bvalue(value) ? json_write(out, "true", 4) : json_write(out, "false", 5);
    case LUA_TLIGHTUSERDATA: return pvalue(value) == NULL && json_write(out, "null", 4);
    case LUA_TNUMBER: {
      char *place = json_room(out, LUAI_MAXNUMBER2STR);
      if (place == NULL || !isfinite(nvalue(value))) return 0;
      out->len += (size_t)format_number(place, nvalue(value));
      return 1;
    }
    default: return 0;
  }
}

/* Rust can build a result that is past the script's allowance of memory, and this code cannot. */
static int json_result_fits (global_State *g, size_t len) {
  size_t size = sizeof(TString) + len + 1;
  void *trial = g->frealloc(g->ud, NULL, 0, size);
  if (trial != NULL) g->frealloc(g->ud, trial, size, 0);
  return trial != NULL;
}

/* Pushes the value as JSON and returns 1, or returns 0. */
static int push_json (lua_State *L, const TValue *value) {
  JsonWriter out = {G(L), 0, 0};
  int is_done = json_value(&out, value, 0);
  if (out.len + out.slots >= JSON_LONG_WORK) {
    L->hookcount = 1;
    is_done = is_done && json_result_fits(G(L), out.len);
  }
  if (is_done) {
    setsvalue2s(L, L->top, luaS_newlstr(L, G(L)->buff.buffer, out.len));
    L->top++;
  }
  if (G(L)->buff.buffsize > JSON_MAX_KEPT_BUFFER) json_resize(G(L), JSON_MAX_KEPT_BUFFER);
  return is_done;
}
