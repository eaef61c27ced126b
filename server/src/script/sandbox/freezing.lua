-- Makes every table that scripts share read-only. `freeze` is from `server/lua/sandbox.c`.

---@type fun(shared: table)
local freeze = ...
local error, type = error, type

---@param name any
local function missing(_, name)
  if type(name) ~= "string" and type(name) ~= "number" then
    error("the name of a global variable must be a string or a number", 2)
  end
  error("Script attempted to access nonexistent global variable '" .. name .. "'", 2)
end

setmetatable(_G, {__index = missing})
freeze(getmetatable(_G))
freeze(getmetatable(""))
-- The globals are among their own values, and no library holds another table.
for _, value in pairs(_G) do
  if type(value) == "table" then freeze(value) end
end
