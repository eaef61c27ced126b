-- Every way to catch an error gives it to `caught`, which raises again if the script has been stopped.
-- The locals keep the names of Lua's functions, since Lua puts those names in its messages.

---@type function, fun(raised: any, has_run_out: boolean): (any), fun(): boolean
local locate, as_scripts_see, has_run_out = ...
---@type table<string, any>
local globals, error, select, type = _G, error, select, type
local xpcall, create, resume = xpcall, coroutine.create, coroutine.resume

-- Lua allows about this many nested calls of a handler that fails.
local MOST_HANDLER_CALLS = 200

---@param raised any
---@return any
local function caught(raised)
  return (as_scripts_see(raised, has_run_out()))
end

-- `pcall` returns `false` and what this gives.
---@param raised any
---@return any ...
local function after_error(raised)
  raised = caught(raised)
  if type(raised) ~= "table" then return raised end
  -- Redis gives an error reply as its text, and any other table together with its field.
  local text = raised.err
  if type(text) == "string" or type(text) == "number" then return text end
  return raised, text
end

---@param raised any
---@return any
local function unchanged(raised)
  return raised
end

-- The script's handler runs once the stack has unwound. Before that, the hook may be switched off.
---@param handler any
---@param ok boolean
---@param ... any
---@return boolean, any ...
local function after_xpcall(handler, ok, ...)
  if ok then return ok, ... end
  local raised = caught(...)
  for _ = 1, type(handler) == "function" and MOST_HANDLER_CALLS or 0 do
    ok, raised = xpcall(function() return handler(raised) end, unchanged)
    if ok then return false, raised end
    raised = caught(raised)
  end
  return false, "error in error handling"
end

---@param ... any
---@return any ...
function globals.xpcall(...)
  local body, handler = ...
  if select("#", ...) < 2 then return xpcall(...) end
  return after_xpcall(handler, xpcall(body, locate))
end

---@param ok boolean
---@param ... any
---@return boolean, any ...
local function after_resume(ok, ...)
  if ok then return ok, ... end
  return false, caught(...)
end

---@param ... any
---@return any ...
function coroutine.resume(...)
  return after_resume(resume(...))
end

---@param ok boolean
---@param ... any
---@return boolean, any ...
local function after_wrapped(ok, ...)
  if ok then return ok, ... end
  error(caught(...), 3)
end

---@param ... function
---@return function
function coroutine.wrap(...)
  local wrap = create
  local thread = wrap(...)
  return function(...)
    return select(2, after_wrapped(resume(thread, ...)))
  end
end

return after_error
