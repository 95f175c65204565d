import type { Feed } from './ports.js'

/** A feed that passes everything on to another, but for what `own` does itself. */
export const wrapFeed = (feed: Feed, own: Partial<Feed>): Feed => ({
  open: task => feed.open(task),
  ready: task => feed.ready(task),
  close: input => feed.close(input),
  beginLook: () => feed.beginLook(),
  endsAt: (input, offset) => feed.endsAt(input, offset),
  moveWatermark: watermark => feed.moveWatermark(watermark),
  isSettled: () => feed.isSettled(),
  commitPosition: input => feed.commitPosition(input),
  wants: input => feed.wants(input),
  roomBytes: () => feed.roomBytes(),
  changed: () => feed.changed(),
  push: chunk => feed.push(chunk),
  end: reason => feed.end(reason),
  ...own,
})
