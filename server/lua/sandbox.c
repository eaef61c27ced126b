/* The functions that Rust builds the sandbox with. It removes them before any script runs. */

/* The upvalues of `run_script`. */
#define ERROR_HANDLER lua_upvalueindex(1)
#define SCRIPT_GLOBALS lua_upvalueindex(2)
#define KEYS_NAME lua_upvalueindex(3)
#define ARGV_NAME lua_upvalueindex(4)

/* Sets the global of this name to an array of `count` words, which begin at `first` in the buffer.
 * Nothing but that global holds the last script's table, so it is used again if it has no hash part. */
static void set_words (lua_State *L, int name, int first, int count) {
  const TValue *old = luaH_get(hvalue(index2adr(L, SCRIPT_GLOBALS)), index2adr(L, name));
  /* This is the size that the array has in Redis. Once an element is nil, `#` depends on it. */
  int size = count > 0 ? twoto(ceillog2(count)) : 0;
  Table *words;
  if (ttistable(old) && hvalue(old)->node == dummynode) {
    words = hvalue(old);
    words->metatable = NULL;
    if (words->sizearray != size) setarrayvector(L, words, size);
    for (int i = count; i < size; i++) setnilvalue(&words->array[i]);
  } else {
    lua_pushvalue(L, name);
    lua_createtable(L, size, 0);
    words = hvalue(L->top - 1);
    lua_rawset(L, SCRIPT_GLOBALS);
  }
  for (int i = 0; i < count; i++) {
    TString *word = buffered_word(L, first + i);
    setsvalue(L, &words->array[i], word);
    luaC_objbarriert(L, words, word);
  }
}

/* `run_script(script, key_count)` finds the keys and then the other arguments in the word buffer.
 * If `key_count` is nil, Rust has set KEYS and ARGV already. It gives the script's first result and
 * true, or its error and false, or nothing if an allocation has been refused. */
static int run_script (lua_State *L) {
  int status;
  G(L)->has_run_out = G(L)->has_json_settings = 0;
  if (!lua_isnil(L, 2)) {
    int words = (int)G(L)->word_buffer->count, keys = (int)lua_tointeger(L, 2);
    luaL_argcheck(L, 0 <= keys && keys <= words, 2, "more keys than words");
    set_words(L, KEYS_NAME, 0, keys);
    set_words(L, ARGV_NAME, keys, words - keys);
  }
  lua_settop(L, 1);
  lua_pushvalue(L, ERROR_HANDLER);
  lua_pushvalue(L, 1);
  status = lua_pcall(L, 0, 1, 2);
  lua_pushboolean(L, status == 0);
  return G(L)->has_run_out ? 0 : 2;
}

/* `make_runner(error_handler, globals)` gives `run_script`. */
static int make_runner (lua_State *L) {
  lua_settop(L, 2);
  luaL_checktype(L, 2, LUA_TTABLE);
  lua_pushliteral(L, "KEYS");
  lua_pushliteral(L, "ARGV");
  lua_pushcclosure(L, run_script, 4);
  return 1;
}

static int has_run_out (lua_State *L) {
  lua_pushboolean(L, G(L)->has_run_out);
  return 1;
}

/* `table.remove` and `table.sort` do not check for a frozen table, so none may have a length. */
static int freeze (lua_State *L) {
  luaL_argcheck(L, lua_istable(L, 1) && lua_objlen(L, 1) == 0, 1, "table without a length expected");
  hvalue(L->base)->is_frozen = 1;
  return 0;
}

/* Lua's basic library calls this when it is opened. */
static void open_additions (lua_State *L) {
  lua_register(L, "make_runner", make_runner);
  lua_register(L, "has_run_out", has_run_out);
  lua_register(L, "freeze", freeze);
  lua_register(L, "add_fast_paths", add_fast_paths);
  lua_register(L, "use_word_buffer", use_word_buffer);
  luaL_register(L, "bit", bit_functions);
  lua_pop(L, 1);
}
