-- Actions and a service for TCP.
core.register_service("lines", "tcp", function(applet)
  applet:send("hello " .. applet.f:src() .. "\n")
  applet:send(applet:getline():upper())
  applet:send(applet:receive(3):reverse())
end)

core.register_action("rewrite", { "tcp-req" }, function(txn)
  local line = txn.req:line()
  txn.req:remove(0, #line)
  txn.req:prepend(line:upper())
end)

core.register_action("refuse", { "tcp-req" }, function(txn)
  txn.res:send("not " .. txn.req:line())
  txn:done()
end)
