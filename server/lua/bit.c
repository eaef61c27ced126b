/* The arithmetic of `bit`, on signed 32-bit integers. A call of a Rust function would cost several
 * times as much as the work. */

/* The argument, rounded to the nearest integer, modulo 2^32. Adding 3 * 2^51 leaves that in the low
 * bits of the mantissa. Beyond 2^51 the result means nothing, but is the same as in Redis. */
static unsigned bits_of (lua_State *L, int arg) {
  union { double number; unsigned long long bits; } shifted;
  shifted.number = luaL_checknumber(L, arg) + 0x3p51;
  return (unsigned)shifted.bits;
}

/* `work` turns the first argument, `a`, into the result. */
#define BIT_FUNCTION(name, work) \
  static int bit_##name (lua_State *L) { \
    unsigned a = bits_of(L, 1); \
    work; \
    lua_pushnumber(L, (int)a); \
    return 1; \
  }
/* It goes from the last argument, so that an error names the same one as in Redis. */
#define BIT_FOLD(op) for (int i = lua_gettop(L); i > 1; i--) a op bits_of(L, i)
#define BIT_SHIFT(result) unsigned n = bits_of(L, 2) % 32; a = (result)

BIT_FUNCTION(tobit, )
BIT_FUNCTION(bnot, a = ~a)
BIT_FUNCTION(bswap, a = __builtin_bswap32(a))
BIT_FUNCTION(band, BIT_FOLD(&=))
BIT_FUNCTION(bor, BIT_FOLD(|=))
BIT_FUNCTION(bxor, BIT_FOLD(^=))
BIT_FUNCTION(lshift, BIT_SHIFT(a << n))
BIT_FUNCTION(rshift, BIT_SHIFT(a >> n))
BIT_FUNCTION(arshift, BIT_SHIFT((unsigned)((int)a >> n)))
BIT_FUNCTION(rol, BIT_SHIFT(a << n | a >> (-n % 32)))
BIT_FUNCTION(ror, BIT_SHIFT(a >> n | a << (-n % 32)))

static const luaL_Reg bit_functions[] = {
  {"tobit", bit_tobit}, {"bnot", bit_bnot}, {"bswap", bit_bswap}, {"band", bit_band},
  {"bor", bit_bor}, {"bxor", bit_bxor}, {"lshift", bit_lshift}, {"rshift", bit_rshift},
  {"arshift", bit_arshift}, {"rol", bit_rol}, {"ror", bit_ror}, {NULL, NULL}
};
