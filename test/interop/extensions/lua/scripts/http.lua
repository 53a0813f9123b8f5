-- Actions, fetches, converters, services and filters for HTTP.
local function answer(applet, body, status)
  applet:set_status(status or 200)
  applet:add_header("content-length", #body)
  applet:start_response()
  applet:send(body)
end

local function lines(...)
  local all = table.pack(...)
  for i = 1, all.n do all[i] = tostring(all[i]) end
  return table.concat(all, "\n")
end

local function service(name, run)
  core.register_service(name, "http", function(applet) answer(applet, run(applet)) end)
end

local started = "no"
core.register_init(function() started = "yes" end)

core.register_fetches("join", function(txn, a, b) return txn.sf:method() .. a .. b end)
core.register_fetches("number", function() return math.maxinteger end)
core.register_fetches("nothing", function() return nil end)
core.register_fetches("early", function() core.done("early") return "late" end)
core.register_fetches("private", function(txn) return txn:get_priv().path end)
core.register_converters("reverse", function(text, suffix) return text:reverse() .. (suffix or "") end)

core.register_action("edit", { "http-req" }, function(txn, value)
  txn:set_priv({ path = txn.f:path() })
  txn:set_var("txn.count", 41)
  txn.http:req_add_header("x-added", value)
  txn.http:req_set_header("x-set", txn.c:base64("\0\255"))
  txn.http:req_del_header("x-gone")
  txn.http:req_rep_header("x-old", "^a(.*)$", "b\\1")
  txn.http:req_set_path("/moved")
  txn.http:req_set_query("q=" .. txn.http:req_get_headers()["x-many"][1])
  txn.http:req_set_method("PUT")
end, 1)

core.register_action("mark", { "http-res" }, function(txn)
  core.msleep(1)
  txn.http:res_set_header("x-count", txn:get_var("txn.count") + 1)
  txn.http:res_set_status(201, "Made")
end)

core.register_action("reply", { "http-req" }, function(txn)
  local reply = txn:reply { status = 418, headers = { ["x-a"] = { "1", "2" } } }
  reply:add_header("x-b", "3")
  reply:set_body("\1\128\255")
  txn:done(reply)
  txn:set_var("proc.unreached", true)
end)

core.register_action("code", { "http-req" }, function(txn) return act[txn.sf:url_param("code")] end)

core.register_action("samples", { "http-req" }, function(txn)
  txn:done { status = 200, body = lines(
    txn.f:src(), math.type(txn.f:dst_port()), txn.f:req_fhdr("absent"), txn.sf:req_fhdr("absent"),
    txn.f:always_true(), txn.c:upper("a"), txn.sc:hex("\0\1"), txn.c:field("a,b", 2, ","),
    txn:get_var("txn.absent"), txn.f:fe_name()) }
end)

service("echo", function(applet)
  return lines(applet.method, applet.version, applet.path, applet.qs, applet.length,
    applet.headers["x-a"][0], applet:getline(), applet:receive(2), applet:receive())
end)

core.register_service("chunks", "http", function(applet)
  applet:set_status(200)
  applet:start_response()
  for i = 1, 50 do applet:send(string.rep(string.char(i * 5), 4000)) end
end)

local map = Map.new(os.getenv("MAP"), Map._beg)
service("map", function()
  core.set_map(os.getenv("MAP"), "/new", "added")
  return lines(map:lookup("/one/more"), map:lookup("/none"), map:slookup("/none"), map:lookup("/newer"))
end)

service("helpers", function()
  local concat = core.concat()
  concat:add("a\0")
  concat:add("b")
  local _, regex = Regex.new("^(a+)(b)", true)
  local matched, groups = regex:match("aabc")
  return lines(started, concat:dump(), table.concat(core.tokenize("a,b;;c", ",;", true), "|"),
    table.concat(core.tokenize("a,,b", ","), "|"),
    core.match_addr(core.parse_addr("10.1.2.3"), core.parse_addr("10.0.0.0/8")),
    core.match_addr(core.parse_addr("11.1.2.3"), core.parse_addr("10.0.0.0/8")),
    core.http_date("Sun, 06 Nov 1994 08:49:37 GMT"), core.asctime_date("Sun Nov  6 08:49:37 1994"),
    os.date("!%Y-%m-%d %H:%M:%S %a %j", 784111777), os.time { year = 2020, month = 2, day = 30 },
    matched, groups[2], regex:exec("b"), core.err, require("greeting").text,
    io.open(os.getenv("MAP")):read("l"))
end)

service("socket", function(applet)
  local socket = core.tcp()
  socket:settimeout(20)
  socket:connect("127.0.0.1", tonumber(applet.qs))
  socket:send("GET /by-socket HTTP/1.0\r\nhost: a\r\n\r\n")
  local line, some, rest = socket:receive("*l"), socket:receive(4), socket:receive("*a")
  socket:close()
  return lines(line, #some, rest:match("/by%-socket"))
end)

service("client", function(applet)
  local response = core.httpclient():post {
    url = "http://127.0.0.1:" .. applet.qs .. "/by-client",
    headers = { ["x-a"] = { "b" } },
    body = "\0\255",
  }
  return lines(response.status, response.reason, response.headers["x-origin"][0], response.body)
end)

service("servers", function()
  local proxy = core.backends.spare
  local server = proxy.servers.one
  server:set_weight("7")
  server:set_drain()
  return lines(proxy.name, proxy:get_cap(), proxy:get_mode(), core.frontends.web:get_cap(),
    server.name, server:get_addr(), server:get_weight(), server:is_draining() and true,
    server:get_stats().status, core.backends.app.stktable:lookup("key").gpc0)
end)

local ticks = 0
core.register_task(function()
  while ticks < 3 do ticks = ticks + 1; core.yield() end
end)
service("task", function()
  while ticks < 3 do core.msleep(1) end
  return tostring(ticks)
end)

core.register_cli({ "say", "hello" }, "greets", function(applet, ...)
  applet:send(table.concat({ ... }, "+") .. "\n")
end)

local Shout = { id = "shout", flags = filter.FLT_CFG_FL_HTX }
Shout.__index = Shout
function Shout:new() return setmetatable({ word = self.word }, Shout) end
function Shout:start_analyze(_, channel) filter.register_data_filter(self, channel) end
function Shout:http_headers(_, message)
  local line = message:get_stline()
  message:set_header("x-line", self.word .. (line.method or line.code))
end
function Shout:http_payload(_, message)
  local body = message:body()
  if body and #body > 0 then message:set(message:is_resp() and body:upper() or body:reverse()) end
end
core.register_filter("shout", Shout, function(shout, args)
  shout.word = args[1]
  return shout
end)
