/* Passes short words between Lua and Rust in a buffer that both can see. Through mlua, each would
 * need a reference of its own. `src/script/word_buffer.rs` owns the buffer, and has the same layout. */

#define MOST_BUFFERED_WORDS 64
#define MOST_BUFFERED_BYTES (16 << 10)

/* What the one word of a command's reply is. */
enum { NO_BUFFERED_REPLY, BULK_REPLY, STATUS_REPLY };

struct WordBuffer {
  size_t count;
  size_t reply;
  /* Word `i` lies between `bounds[i]` and `bounds[i + 1]`. The first bound is always 0. */
  size_t bounds[MOST_BUFFERED_WORDS + 1];
  char bytes[MOST_BUFFERED_BYTES];
};

static TString *buffered_word (lua_State *L, int index) {
  const struct WordBuffer *buffer = G(L)->word_buffer;
  size_t start = buffer->bounds[index];
  return luaS_newlstr(L, buffer->bytes + start, buffer->bounds[index + 1] - start);
}

/* Copies the call's arguments to the buffer, and gives their number. Gives 0 if they do not fit, or
 * if one is neither a string nor an integer that `format_number` writes in full. */
static size_t buffer_arguments (const lua_State *L, struct WordBuffer *buffer) {
  size_t count = 0, end = 0;
  if (L->top - L->base > MOST_BUFFERED_WORDS) return 0;
  for (const TValue *word = L->base; word < L->top; word++) {
    size_t room = MOST_BUFFERED_BYTES - end;
    if (ttisstring(word) && tsvalue(word)->len <= room) {
      memcpy(buffer->bytes + end, svalue(word), tsvalue(word)->len);
      end += tsvalue(word)->len;
    } else if (ttisnumber(word) && is_short_integer(nvalue(word)) && LUAI_MAXNUMBER2STR <= room) {
      end += (size_t)format_number(buffer->bytes + end, nvalue(word));
    } else {
      return 0;
    }
    buffer->bounds[++count] = end;
  }
  return count;
}

/* Stands before `redis.call` and `redis.pcall`. Rust has returned by the time that this allocates. */
static int buffered_call (lua_State *L) {
  struct WordBuffer *buffer = G(L)->word_buffer;
  int results;
  buffer->count = buffer_arguments(L, buffer);
  buffer->reply = NO_BUFFERED_REPLY;
  if (buffer->count > 0) L->top = L->base;
  results = call_rust(L);
  /* cppcheck-suppress knownConditionTrueFalse ; Rust sets it during the call. */
  if (buffer->reply == NO_BUFFERED_REPLY) return results;
  setsvalue2s(L, L->top, buffered_word(L, 0));
  L->top++;
  if (buffer->reply == STATUS_REPLY) {
    lua_createtable(L, 0, 1);
    lua_insert(L, -2);
    lua_setfield(L, -2, "ok");
  }
  return 1;
}

/* `use_word_buffer(address, size)`. The buffer must last for as long as scripts can run. */
static int use_word_buffer (lua_State *L) {
  luaL_checktype(L, 1, LUA_TLIGHTUSERDATA);
  luaL_argcheck(L, lua_tonumber(L, 2) == sizeof(struct WordBuffer), 2, "the layouts differ");
  G(L)->word_buffer = lua_touserdata(L, 1);
  put_before(L, "redis", "call", buffered_call);
  put_before(L, "redis", "pcall", buffered_call);
  return 0;
}
