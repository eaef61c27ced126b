/* Puts a fast path before some library functions that are written in Rust. Each value that mlua
 * passes between Lua and Rust costs more than encoding or copying it does. */

/* Runs the Rust function in this call's own frame, so that its errors have the same name and line. */
static int call_rust (lua_State *L) {
  const CClosure *self = &curr_func(L)->c;
  return clvalue(&self->upvalue[self->nupvalues - 1])->c.f(L);
}

static int fast_json_encode (lua_State *L) {
  if (lua_gettop(L) == 1 && !G(L)->has_json_settings && push_json(L, L->base)) return 1;
  return call_rust(L);
}

static int note_json_setting (lua_State *L) {
  G(L)->has_json_settings = 1;
  return call_rust(L);
}

static int fast_string_rep (lua_State *L) {
  char result[1024];
  size_t len, count;
  if (lua_gettop(L) != 2 || !ttisstring(L->base) || !ttisnumber(L->base + 1)) return call_rust(L);
  if (!(nvalue(L->base + 1) >= 0 && nvalue(L->base + 1) <= sizeof result)) return call_rust(L);
  len = tsvalue(L->base)->len;
  count = (size_t)nvalue(L->base + 1);
  if (len > sizeof result || len * count > sizeof result) return call_rust(L);
  for (size_t i = 0; i < count; i++) memcpy(result + i * len, svalue(L->base), len);
  lua_pushlstring(L, result, len * count);
  return 1;
}

/* The new closure has the Rust function's upvalues in their places, and then that function. */
static void put_before (lua_State *L, const char *library, const char *name, lua_CFunction front) {
  int rust = lua_gettop(L) + 2, upvalues = 0;
  lua_getglobal(L, library);
  lua_getfield(L, -1, name);
  if (!lua_iscfunction(L, rust)) luaL_error(L, "%s.%s is not written in Rust", library, name);
  while (lua_getupvalue(L, rust, upvalues + 1) != NULL) upvalues++;
  lua_pushvalue(L, rust);
  lua_pushcclosure(L, front, upvalues + 1);
  lua_setfield(L, rust - 1, name);
  lua_pop(L, 2);
}

static int add_fast_paths (lua_State *L) {
  put_before(L, "string", "rep", fast_string_rep);
  put_before(L, "cjson", "encode", fast_json_encode);
  /* The other settings are about values that the fast path gives up on. */
  put_before(L, "cjson", "encode_max_depth", note_json_setting);
  put_before(L, "cjson", "encode_number_precision", note_json_setting);
  return 0;
}
