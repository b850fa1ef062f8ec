// A preload for the suite's origin, which would listen on every interface: it gets 127.0.0.1.
const http = require('node:http')

const createServer = http.createServer
http.createServer = (...args) => {
  const server = createServer(...args)
  const listen = server.listen.bind(server)
  server.listen = port => listen({ host: '127.0.0.1', port: Number(port) })
  return server
}
