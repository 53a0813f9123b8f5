// A service's text goes at the client's pace.
import { testOwnBody } from '#support/own-bodies.js';
import { startLua } from './support.js';

const SERVICE = `
  local parts = {}
  for i = 0, 99999 do parts[#parts + 1] = i .. "," end
  local body = table.concat(parts)
  core.register_service("big", "http", function(applet)
    applet:set_status(200)
    applet:start_response()
    applet:send(body)
  end)`;

testOwnBody("a Lua service's text", (t, options) =>
  startLua(t, SERVICE, { httpRequest: ['use-service lua.big'] }, options),
);
