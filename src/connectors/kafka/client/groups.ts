import type { Api } from './kafkajs.js'
import { WireReader, WireWriter } from './wire.js'

/**
 * The state of a group of the new consumer protocol, or undefined for any other.
 * Request: groups [id], include operations i8. Reply: throttle i32, groups [error i16, message, id, state, …].
 */
export const consumerGroupState: Api<string, { state: string | undefined }> = {
  name: 'ConsumerGroupDescribe',
  key: 69,
  version: 0,
  encode(groupId) {
    const out = new WireWriter(true)
    return out
      .array([groupId], id => out.string(id))
      .int(1, 0)
      .finish()
  },
  decode(payload) {
    // The list has one group, so its length is one byte.
    const reply = new WireReader(payload, true).skip(5)
    const [errorCode, , , state] = [reply.int(2), reply.string(), reply.string(), reply.string()]
    return { state: errorCode === 0 ? state : undefined }
  },
}
