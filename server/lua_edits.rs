//! The changes that `build.rs` makes to the source of Lua 5.1.5.
//!
//! Lua is compiled as one file, so its libraries can use what its core defines. The files in `lua/`
//! come last, and hold the functions that are wholly new.

/// A file, a text that it has exactly once, and what takes its place. `@` stands for the old text.
type Edit = (&'static str, &'static str, &'static str);

pub const EDITS: [&[Edit]; 6] = [AS_IN_REDIS, STACKS, STEPS, PATTERNS, SANDBOX, SPEED];

const AS_IN_REDIS: &[Edit] = &[
    // Redis hashes every byte of a string. The hash decides the order of `pairs`, and with only a
    // sample of the bytes, similar strings collide and take quadratic time to make.
    ("lstring.c", "(l>>5)+1;", "1;"),
    // A long string or comment may hold `[[`.
    ("luaconf.h", "#define LUA_COMPAT_LSTR\t\t1", ""),
];

const STACKS: &[Edit] = &[
    // mlua holds a call's arguments on a stack of this size, beside values of its own. Lua's
    // pseudo-indices begin at 10,000.
    ("luaconf.h", "#define LUAI_MAXCSTACK\t8000", "#define LUAI_MAXCSTACK 9900"),
    // `lua_resume` makes this message where running out of memory would end the process.
    (
        "lbaselib.c",
        "lua_xmove(L, co, narg);",
        r#"if (L->nCcalls >= LUAI_MAXCCALLS) luaS_newliteral(L, "C stack overflow"); @"#,
    ),
    // `unpack` keeps the usual limit, and counts without overflow (CVE-2025-46817).
    (
        "lbaselib.c",
        "n = e - i + 1;",
        "n = (double)e - i + 1 + lua_gettop(L) > 8000 ? 0 : e - i + 1;",
    ),
];

/// The hook enforces a script's limits, but Lua calls it only between instructions. `lua_step`
/// counts a step of a C function as an instruction. Like an instruction, a step may take about as
/// long as reading the whole heap, and no longer.
const STEPS: &[Edit] = &[
    (
        "ldebug.c",
        "LUA_API int lua_gethookcount (",
        "static inline void lua_step (lua_State *L) {
          if ((L->hookmask & LUA_MASKCOUNT) && --L->hookcount <= 0) {
            resethookcount(L);
            luaD_callhook(L, LUA_HOOKCOUNT, -1);
          }
        }\n@",
    ),
    // Once the hook has stopped a script, it comes before every instruction. So the script cannot go
    // on even if it catches the error, which a full stack can turn into plain text.
    ("ldo.c", "(*hook)(L, &ar);", "L->hookcount = 1; @ resethookcount(L);"),
    // The hook raises a script's allowance of memory, so it comes straight after a large allocation.
    ("lmem.c", "g->totalbytes = (g->totalbytes", "if (nsize >= 1024) L->hookcount = 1; @"),
    // Coroutines share one count and one interval, or many short ones would never reach the hook.
    (
        "lbaselib.c",
        "status = lua_resume(co, narg);",
        "co->hookcount = L->hookcount, co->basehookcount = L->basehookcount; @
        L->hookcount = co->hookcount, L->basehookcount = co->basehookcount;",
    ),
    // The length of a table bounds no loop, since thirty keys can make it a billion.
    ("ltablib.c", "lua_rawgeti(L, 1, i-1);", "lua_step(L); @"),
    ("ltablib.c", "lua_rawgeti(L, 1, pos+1);", "lua_step(L); @"),
    ("ltablib.c", "for (i=1; i <= n; i++) {", "@ lua_step(L);"),
    ("ltablib.c", "lua_pushvalue(L, -3);  /* key */", "lua_step(L); @"),
    ("ltablib.c", "luaL_Buffer *b, int i) {", "@ lua_step(L);"),
    ("ltablib.c", "sort_comp (lua_State *L, int a, int b) {", "@ lua_step(L);"),
    // A buffer comes here each time that it is full.
    ("lauxlib.c", "static void adjuststack (luaL_Buffer *B) {", "@ lua_step(B->L);"),
    // One call can read thousands of long strings as numbers.
    ("lauxlib.c", "lua_Number d = lua_tonumber(L, narg);", STEP_IF_LONG),
    ("lauxlib.c", "lua_Integer d = lua_tointeger(L, narg);", STEP_IF_LONG),
];

const STEP_IF_LONG: &str =
    "@ if (lua_type(L, narg) == LUA_TSTRING && lua_objlen(L, narg) > 256) lua_step(L);";

/// Lua's matcher can take exponential time, and it recurses for each repetition in a pattern.
const PATTERNS: &[Edit] = &[
    ("lstrlib.c", "init: /* using goto's to optimize tail recursion */", "@ lua_step(ms->L);"),
    // A match runs none of the script's code, so only one at a time is on the stack. It is measured
    // from its `MatchState`, which is a local variable of the function that began it.
    (
        "lstrlib.c",
        "static const char *match (MatchState *ms, const char *s, const char *p) {",
        r#"@ if ((ptrdiff_t)ms - (ptrdiff_t)__builtin_frame_address(0) > 2 << 20)
          luaL_error(ms->L, "pattern too complex");"#,
    ),
    // A repetition looks each byte up in a long class only once.
    (
        "lstrlib.c",
        "static const char *max_expand (",
        "static __attribute__((noinline)) ptrdiff_t long_class_run (
            MatchState *ms, const char *s, const char *p, const char *ep) {
          char is_member[256] = {0};
          ptrdiff_t i;
          for (i = 0; s + i < ms->src_end; i++) {
            if (is_member[uchar(s[i])]) continue;
            lua_step(ms->L);
            if (!singlematch(uchar(s[i]), p, ep)) break;
            is_member[uchar(s[i])] = 1;
          }
          return i;
        }\n@",
    ),
    (
        "lstrlib.c",
        "ptrdiff_t i = 0;",
        "ptrdiff_t i = ep - p > 16 ? long_class_run(ms, s, p, ep) : 0;",
    ),
    // A search for a pattern that begins with a literal goes straight to that byte.
    (
        "lstrlib.c",
        "static int str_find_aux (",
        r#"static const char *first_candidate (MatchState *ms, const char *s, const char *p) {
          const char *found;
          switch (*p) {
            case 0: case '(': case ')': case '[': case '.': case '$': case L_ESC: return s;
          }
          if (p[1] == '*' || p[1] == '?' || p[1] == '-') return s;
          found = memchr(s, *p, ms->src_end - s);
          return found != NULL ? found : ms->src_end;
        }
        @"#,
    ),
    (
        "lstrlib.c",
        "if ((res=match(&ms, s1, p)) != NULL) {",
        "if (!anchor) s1 = first_candidate(&ms, s1, p); @",
    ),
    // The C library finds a long needle in linear time.
    (
        "lstrlib.c",
        "if (l2 == 0) return s1;",
        "void *memmem (const void *, size_t, const void *, size_t);
        if (l2 > 16) return memmem(s1, l1, s2, l2); @",
    ),
];

const SANDBOX: &[Edit] = &[
    // No script can change a frozen table. The C API still can, so it raises no new errors in mlua.
    ("lobject.h", "lu_byte lsizenode;", "lu_byte is_frozen; @"),
    ("ltable.c", "t->metatable = NULL;", "@ t->is_frozen = 0;"),
    (
        "ltable.h",
        "#define gnode(t,i)",
        r#"#define refuse_frozen(L,t) \
          if ((t)->is_frozen) luaG_runerror(L, "Attempt to modify a readonly table")
        @"#,
    ),
    ("lvm.c", "TValue *oldval = luaH_set(L, h, key);", "refuse_frozen(L, h); @"),
    ("lbaselib.c", "lua_rawset(L, 1);", REFUSE_FROZEN_ARGUMENT),
    ("lbaselib.c", "lua_setmetatable(L, 1);", REFUSE_FROZEN_ARGUMENT),
    ("ltablib.c", "switch (lua_gettop(L)) {", REFUSE_FROZEN_ARGUMENT),
    // The machine remembers that an allocation has been refused, which stops the script.
    ("lstate.h", "lu_byte currentwhite;", "@ lu_byte has_run_out;"),
    ("lstate.c", "g->uvhead.u.l.prev = &g->uvhead;", "@ g->has_run_out = 0;"),
    ("lmem.c", "luaD_throw(L, LUA_ERRMEM);", "{ g->has_run_out = 1; @ }"),
    // `lua/sandbox.c` adds functions, and `lua/fast_paths.c` needs a flag.
    ("lbaselib.c", "base_open(L);", "@ open_additions(L);"),
    ("lbaselib.c", "static void base_open (", "static void open_additions (lua_State *);\n@"),
    ("lstate.h", "lu_byte gcstate;", "lu_byte has_json_settings; @"),
    ("lstate.c", "g->uvhead.u.l.next = &g->uvhead;", "@ g->has_json_settings = 0;"),
    // `lua/word_buffer.c` keeps the address of a buffer.
    ("lstate.h", "Mbuffer buff;", "struct WordBuffer *word_buffer; @"),
    ("lstate.c", "luaZ_initbuffer(L, &g->buff);", "@ g->word_buffer = NULL;"),
    // `pcall` gives an error to the registry's `after_error`, which raises again if it is a stop.
    // Text is never a stop, and needs no change unless it begins with the sandbox's `[skipkv]`.
    (
        "lbaselib.c",
        "status = lua_pcall(L, lua_gettop(L) - 1, LUA_MULTRET, 0);",
        r#"@ if (status != 0
            && (G(L)->has_run_out || !ttisstring(L->base) || *svalue(L->base) == '[')) {
          lua_getfield(L, LUA_REGISTRYINDEX, "after_error");
          lua_insert(L, 1);
          lua_call(L, 1, LUA_MULTRET);
        }"#,
    ),
];

const REFUSE_FROZEN_ARGUMENT: &str = "refuse_frozen(L, hvalue(L->base)); @";

/// None of these changes a result in the C locale.
const SPEED: &[Edit] = &[
    // There is always a hook for the count, and never one for lines.
    ("lvm.c", "(L->hookmask & (LUA_MASKLINE | LUA_MASKCOUNT)) &&", ""),
    (
        "lvm.c",
        "(--L->hookcount == 0 || L->hookmask & LUA_MASKLINE)",
        "__builtin_expect(--L->hookcount == 0, 0)",
    ),
    // Strings compare as bytes, in one pass even if they are full of zeros.
    (
        "lvm.c",
        "size_t lr = rs->tsv.len;",
        "@ int order = memcmp(l, r, ll < lr ? ll : lr);
        return order != 0 ? order : (ll > lr) - (ll < lr);",
    ),
    // A growing table need not look for each key among those that collide with it.
    (
        "ltable.c",
        "static void resize (",
        "static TValue *newkey (lua_State *, Table *, const TValue *);\n@",
    ),
    (
        "ltable.c",
        "luaH_set(L, t, key2tval(old))",
        "(0 < arrayindex(key2tval(old)) && arrayindex(key2tval(old)) <= t->sizearray
        ? @ : newkey(L, t, key2tval(old)))",
    ),
    // Most numbers need neither `sprintf` nor `strtod`.
    ("lvm.c", "int luaV_tostring (", "static int format_number (char *, lua_Number);\n@"),
    ("lvm.c", "lua_number2str(s, n);", "format_number(s, n);"),
    (
        "lobject.c",
        "*result = lua_str2number(s, &endptr);",
        "long long whole = 0;
        int len = 0;
        while (len < 14 && s[len] >= '0' && s[len] <= '9') whole = whole * 10 + (s[len++] - '0');
        if (len > 0 && s[len] == 0) { *result = whole; return 1; } @",
    ),
    // A buffer takes a string in one copy if it has room.
    ("lauxlib.c", "while (l--)", "if (l <= bufffree(B)) { memcpy(B->p, s, l); B->p += l; } else @"),
    // The name of a class is an ASCII letter.
    ("lstrlib.c", "switch (tolower(cl))", "switch (cl | 32)"),
    ("lstrlib.c", "(islower(cl) ? res", "(cl & 32 ? res"),
    // The matcher calls these for each byte, and every function of the C API calls the last.
    ("lstrlib.c", "static const char *classend (", INLINE),
    ("lstrlib.c", "static int match_class (", INLINE),
    ("lstrlib.c", "static int singlematch (", INLINE),
    ("lapi.c", "static TValue *index2adr (", INLINE),
];

const INLINE: &str = "__attribute__((always_inline)) inline @";
