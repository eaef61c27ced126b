//! Fills a new table in one call of mlua, which costs far less than a call for each element.

use std::iter;

use mlua::{Either, Error, IntoLua, Lua, LuaString, Table, Value};

/// The error is boxed so that a result stays small, since one is passed on for each element.
pub(super) type Filled<T> = Result<T, Box<Error>>;

/// mlua pushes a `str` directly, while any other string must first be given a reference.
pub(super) type TableString<'a> = Either<&'a str, LuaString>;

/// A value on its way into a table. An [`mlua::Value`] has a part that is not aligned, and moving one
/// stalls the processor. The functions below make the items.
pub(super) type TableItem<'a> = Either<Either<f64, &'static Value>, Either<TableString<'a>, Table>>;

pub(super) const NIL: TableItem = Either::Left(Either::Right(&Value::Nil));
/// It is `cjson.null`.
pub(super) const NULL: TableItem = Either::Left(Either::Right(&Value::NULL));

#[inline(always)]
pub(super) fn number<'a>(number: f64) -> TableItem<'a> {
    Either::Left(Either::Left(number))
}

#[inline(always)]
pub(super) fn boolean<'a>(truth: bool) -> TableItem<'a> {
    const BOTH: &[Value; 2] = &[Value::Boolean(false), Value::Boolean(true)];
    Either::Left(Either::Right(&BOTH[usize::from(truth)]))
}

#[inline(always)]
pub(super) fn table<'a>(table: Table) -> TableItem<'a> {
    Either::Right(Either::Right(table))
}

#[inline(always)]
pub(super) fn from_string(string: TableString) -> TableItem {
    Either::Right(Either::Left(string))
}

#[inline(always)]
pub(super) fn string<'a>(lua: &Lua, bytes: &'a [u8]) -> Filled<TableItem<'a>> {
    string_key(lua, bytes).map(from_string)
}

#[inline(always)]
pub(super) fn string_key<'a>(lua: &Lua, bytes: &'a [u8]) -> Filled<TableString<'a>> {
    const QUICK_TO_CHECK: usize = 256;
    if bytes.len() <= QUICK_TO_CHECK
        && let Ok(text) = str::from_utf8(bytes)
    {
        return Ok(Either::Left(text));
    }
    Ok(Either::Right(lua.create_string(bytes)?))
}

/// Fails if Lua allows no such key.
pub(super) fn check_key(key: &TableItem) -> mlua::Result<()> {
    match key {
        Either::Left(Either::Right(Value::Nil)) => Err(Error::runtime("table index is nil")),
        Either::Left(Either::Left(number)) if number.is_nan() => {
            Err(Error::runtime("table index is NaN"))
        }
        _ => Ok(()),
    }
}

#[inline(always)]
pub(super) fn into_value(lua: &Lua, item: Filled<TableItem>) -> mlua::Result<Value> {
    item.map_err(|error| *error)?.into_lua(lua)
}

/// The size that an array has after growing to this length, as Redis's do. Once an element is set
/// to nil, `#` depends on that size.
pub(super) fn array_capacity(len: usize) -> usize {
    if len == 0 { 0 } else { len.next_power_of_two() }
}

/// An array of what `element` gives for each index from 1, until it gives `None`.
#[inline]
pub(super) fn sequence<'a>(
    lua: &Lua,
    capacity: usize,
    mut element: impl FnMut(usize) -> Filled<Option<TableItem<'a>>>,
) -> Filled<Table> {
    let mut outcome = Ok(());
    let elements = (1..).map_while(|index| until_error(element(index), &mut outcome));
    let table = lua.create_sequence_from(WithCapacity { elements, capacity });
    outcome?;
    Ok(table?)
}

/// A table of the pairs that `pair` gives, until it gives `None`. It grows from empty, as it does in
/// Redis, so that `pairs` goes through it in the same order.
#[inline]
pub(super) fn record<'a, K: IntoLua>(
    lua: &Lua,
    mut pair: impl FnMut() -> Filled<Option<(K, TableItem<'a>)>>,
) -> Filled<Table> {
    let mut outcome = Ok(());
    let table = lua.create_table_from(iter::from_fn(|| until_error(pair(), &mut outcome)));
    outcome?;
    Ok(table?)
}

#[inline(always)]
fn until_error<T>(next: Filled<Option<T>>, outcome: &mut Filled<()>) -> Option<T> {
    next.unwrap_or_else(|error| {
        *outcome = Err(error);
        None
    })
}

/// mlua takes an iterator's least length for the capacity of the array.
struct WithCapacity<I> {
    elements: I,
    capacity: usize,
}

impl<I: Iterator> Iterator for WithCapacity<I> {
    type Item = I::Item;

    #[inline(always)]
    fn next(&mut self) -> Option<I::Item> {
        self.elements.next()
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.capacity, None)
    }
}
