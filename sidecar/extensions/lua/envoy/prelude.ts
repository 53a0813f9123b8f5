// The Lua that runs before a script of Envoy's: what LuaJIT has and Lua 5.4 lacks, and none of HAProxy's globals.

/** Ends the error of whatever Envoy would give a script, and we do not. */
export const UNSUPPORTED = 'is not supported by this sidecar';

export const ENVOY_PRELUDE = String.raw`
core, act, filter, Map, Regex = nil
EnvoyTimestampResolution = { MILLISECOND = 0, MICROSECOND = 1 }

local pairs, getmetatable, floor = pairs, getmetatable, math.floor
function _G.pairs(object)
  local class = getmetatable(object)
  if class ~= "Headers" and class ~= "DynamicMetadata" then return pairs(object) end
  local entries, at = object:__entries(), -1
  return function()
    at = at + 2
    return entries[at], entries[at + 1]
  end
end

unpack, loadstring = table.unpack, load
function table.getn(list) return #list end
function math.pow(base, exponent) return base ^ exponent end

local function unsigned(number) return floor(number) & 0xffffffff end
local function signed(number) return (unsigned(number) ~ 0x80000000) - 0x80000000 end
local function folding(combine)
  return function(result, ...)
    for _, number in ipairs { ... } do result = combine(unsigned(result), unsigned(number)) end
    return signed(result)
  end
end
bit = {
  tobit = signed,
  band = folding(function(a, b) return a & b end),
  bor = folding(function(a, b) return a | b end),
  bxor = folding(function(a, b) return a ~ b end),
  bnot = function(number) return signed(~unsigned(number)) end,
  lshift = function(number, count) return signed(unsigned(number) << (count & 31)) end,
  rshift = function(number, count) return signed(unsigned(number) >> (count & 31)) end,
  arshift = function(number, count) return signed(number) // (1 << (count & 31)) end,
}
package.loaded.bit = bit

local function lacking(name)
  return function() error(name .. " ${UNSUPPORTED}", 2) end
end
local function completed(name, library)
  return setmetatable(library or {}, { __index = function(_, key) return lacking(name .. "." .. key) end })
end
os.execute, os.exit = nil
if io then io.popen = nil end
os, io, jit = completed("os", os), completed("io", io), completed("jit")
package.loaded.io, package.loaded.jit, package.loaded.ffi = io, jit, completed("ffi")
setfenv, getfenv = lacking "setfenv", lacking "getfenv"
`;
