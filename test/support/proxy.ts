import { once } from 'node:events'
import { connect, createServer } from 'node:net'

export const API = {
  Produce: 0,
  Fetch: 1,
  ListOffsets: 2,
  Metadata: 3,
  OffsetFetch: 9,
  FindCoordinator: 10,
  JoinGroup: 11,
  Heartbeat: 12,
  SyncGroup: 14,
  ApiVersions: 18,
  InitProducerId: 22,
  AddPartitionsToTxn: 24,
  AddOffsetsToTxn: 25,
  EndTxn: 26,
  TxnOffsetCommit: 28,
  DescribeConfigs: 32,
}

/** Changes a reply to ApiVersions, so that the broker seems to have no later versions of some requests than these. */
export const offeringOnly = versions => reply => {
  for (let at = 14; at + 6 <= reply.length; at += 6)
    for (const [name, version] of Object.entries(versions))
      if (reply.readInt16BE(at) === API[name]) reply.writeInt16BE(version, at + 4)
}

function eachFrame(socket, handle) {
  let pending = Buffer.alloc(0)
  socket.on('error', () => {})
  socket.on('data', data => {
    pending = Buffer.concat([pending, data])
    while (pending.length >= 4 && pending.length >= 4 + pending.readInt32BE(0)) {
      const size = 4 + pending.readInt32BE(0)
      handle(pending.subarray(0, size))
      pending = pending.subarray(size)
    }
  })
}

function trickle(socket, bytes, size = Math.ceil(bytes.length / 20)) {
  socket.write(bytes.subarray(0, size))
  if (bytes.length > size) setTimeout(() => trickle(socket, bytes.subarray(size), size), 100)
}

/**
 * Stands in front of a real broker. `faultFor(apiKey)` may answer: `before` (the request is lost), `after` (its reply
 * is), `during` (half of the reply arrives), `late` (the client is cut off, and the request arrives on `deliverLate`),
 * `slow` (it arrives at a megabyte a second), `corrupt` (a bit near the reply's end flips), `trickle` (its reply arrives in twenty
 * parts over two seconds), or a function that changes the reply, or returns another.
 */
export class KafkaProxy {
  faultFor = _apiKey => undefined
  late = []
  sockets = new Set()

  static async start(port, brokerPort) {
    const proxy = new KafkaProxy()
    proxy.server = createServer({ noDelay: true }, client =>
      proxy.join(client, connect({ port: brokerPort, host: '127.0.0.1', noDelay: true })),
    )
    await once(proxy.server.listen(port, '127.0.0.1'), 'listening')
    return proxy
  }

  join(client, broker) {
    let fault
    this.sockets.add(client).add(broker)
    client.on('close', () => fault === 'late' || broker.end())
    broker.on('close', () => client.destroy())
    eachFrame(client, request => {
      fault = this.faultFor(request.readInt16BE(4))
      if (fault === 'late') this.late.push(() => broker.end(request))
      if (fault === 'before' || fault === 'late') client.destroy()
      else if (fault === 'slow') setTimeout(() => broker.write(request), request.length / 1000)
      else broker.write(request)
    })
    eachFrame(broker, reply => {
      if (fault === 'corrupt' && reply.length > 200) reply[reply.length - 8] ^= 1
      const changed = typeof fault === 'function' ? fault(reply) : undefined
      if (fault === 'during') client.end(reply.subarray(0, reply.length >> 1))
      else if (fault === 'after') client.destroy()
      else if (fault === 'trickle') trickle(client, reply)
      else client.write(Buffer.isBuffer(changed) ? changed : reply)
    })
  }

  deliverLate() {
    for (const deliver of this.late.splice(0)) deliver()
  }

  close() {
    this.server.close()
    for (const socket of this.sockets) socket.destroy()
  }
}
