// The Lua that runs before any script: it sets the globals, and takes away what a script may not have.

/** The standard ones that a script can be made to do without. */
export const LIBRARIES = ['table', 'io', 'os', 'string', 'math', 'utf8', 'package', 'debug'];

export const PRELUDE = String.raw`
local globals, host, trusted, paths, unwanted = ...
for name, value in pairs(globals) do _G[name] = value end
local setmetatable, rawget, type, error, pairs = setmetatable, rawget, type, error, pairs
setmetatable(core, { __index = function(_, name) return host.attribute(name) end })

-- It is written in Lua so that what it holds counts towards the limit on memory.
local concat = table.concat
local Concat = { dump = function(self) return concat(self) end }
Concat.__index = Concat
function Concat:add(text) self[#self + 1] = text end
function core.concat() return setmetatable({}, Concat) end

-- Lua counts no instructions in a handler that the time limit has called.
local xpcall = xpcall
function _G.xpcall(f, handler, ...)
  return xpcall(f, function(fault)
    if host.halted() then return fault end
    return handler(fault)
  end, ...)
end

local function refuse(name)
  return function()
    host.noteRefusal()
    error(name .. " is not supported", 2)
  end
end
debug.sethook = refuse "debug.sethook"
os.execute, os.exit, io.popen = refuse "os.execute", refuse "os.exit", refuse "io.popen"
os.getenv = host.getenv
package.loadlib, package.cpath = refuse "package.loadlib", ""
local function notInC()
  host.noteRefusal()
  return "modules in C are not supported"
end
package.searchers = { package.searchers[1], package.searchers[2], notInC }
package.path = paths .. "/usr/local/share/lua/5.4/?.lua;/usr/local/share/lua/5.4/?/init.lua;"
  .. "/usr/share/lua/5.4/?.lua;/usr/share/lua/5.4/?/init.lua;./?.lua;./?/init.lua"

local setStringMethods = debug.setmetatable
if not trusted then
  os = { time = os.time, date = os.date, clock = os.clock, difftime = os.difftime }
  debug = { traceback = debug.traceback }
  io, dofile, loadfile = nil
  package.loaded.os, package.loaded.debug, package.loaded.io = os, debug, nil
  package.searchers, package.searchpath, package.path = { package.searchers[1] }, nil, ""
  -- Precompiled code is not verified.
  local load = load
  function _G.load(chunk, name, _, ...) return load(chunk, name, "t", ...) end
  -- Nor are instructions counted in a finalizer.
  function _G.setmetatable(object, metatable)
    if type(metatable) == "table" and rawget(metatable, "__gc") ~= nil then
      error("a pushed script cannot use __gc", 2)
    end
    return setmetatable(object, metatable)
  end
end

local preload = package.preload
host.keep("preload", function(name, chunk) preload[name] = chunk end)

local loaded = package.loaded
for _, name in pairs(unwanted) do
  _G[name], loaded[name] = nil
  if name == "package" then require = nil end
  if name == "string" then setStringMethods("", nil) end
end

host.keep("configureFilter", function(class, parse, args)
  local copy = {}
  for key, value in pairs(class) do copy[key] = value end
  return parse(setmetatable(copy, { __index = class }), args)
end)

host.keep("callMethod", function(object, name, ...) return object[name](object, ...) end)

host.keep("methodsAmong", function(object, names)
  local found = {}
  for _, name in pairs(names) do found[name] = type(object[name]) == "function" or nil end
  return found
end)
`;
