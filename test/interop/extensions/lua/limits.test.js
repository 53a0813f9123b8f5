// The dearer limits of a script in a real sidecar.
import test from 'ava';
import { startFront } from '#support/capped.js';
import { send, startOrigin } from '#support/origin.js';

const MIB = 2 ** 20;

test("a script's open files, reads and responses", async (t) => {
  const origin = await startOrigin(t, ({ url }, response) =>
    response.end(Buffer.alloc(Number(url.slice(1)))),
  );
  const source = `
    local function files()
      local open = {}
      for count = 0, 300 do
        local file, why = io.open("/dev/null")
        if not file then return count .. " " .. why end
        open[count] = file
      end
    end
    local function read(size)
      local socket = core.tcp()
      socket:settimeout(60)
      socket:connect("${origin.address}")
      socket:send("GET /" .. size .. " HTTP/1.0\\r\\n\\r\\n")
      local done, text, why = pcall(socket.receive, socket, size)
      return done and (text and #text or why) or text
    end
    local function get(size)
      return core.httpclient():get { url = "http://${origin.address}/" .. size, timeout = 60000 }.status
    end
    core.register_action("run", { "http-req" }, function(txn)
      local call = ({ files = files, read = read, get = get })[txn.f:path():sub(2)]
      collectgarbage()
      txn:done { body = tostring(call(tonumber(txn.f:query() or 0))) }
    end)`;
  const { port } = await startFront(
    t,
    origin,
    { http_request: ['lua.run'] },
    {
      lua_scripts: [
        { name: 's', source, limits: { session_timeout: '60s', burst_timeout: '60s' } },
      ],
    },
  );
  const run = async (path) => (await send(port, { path })).body;
  t.is(await run(`/read?${16 * MIB}`), String(16 * MIB));
  t.regex(await run(`/read?${16 * MIB + 1}`), /can read 16777216 bytes at once/);
  t.is(await run(`/get?${16 * MIB}`), '200');
  t.is(await run(`/get?${16 * MIB + 1}`), '502');
  t.regex(await run('/files?0'), /^256 .*(descriptors|open files)/);
});
