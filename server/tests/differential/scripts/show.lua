local function spell(value)
  if type(value) == "number" then
    return value ~= value and "nan" or string.format("%.17g", value)
  elseif type(value) == "string" then
    return "<" .. value .. ">"
  elseif type(value) == "table" then
    local fields = {}
    for key, item in pairs(value) do
      fields[#fields + 1] = spell(key) .. "=" .. spell(item)
    end
    table.sort(fields)
    return "{" .. table.concat(fields, ",") .. "}"
  end
  return type(value) == "boolean" and tostring(value) or type(value)
end

local function show(...)
  local spelled = {}
  for index = 1, select("#", ...) do
    spelled[index] = spell((select(index, ...)))
  end
  return table.concat(spelled, " ")
end
