// One Protobuf file as a descriptor, for Buf's library, which shares no code with Millrace, and as text.

import { create, createFileRegistry, fromBinary, fromJson, toBinary, toJson } from '@bufbuild/protobuf'
import * as wkt from '@bufbuild/protobuf/wkt'

export const SHOP = `syntax = "proto3";
package shop;
import "google/protobuf/timestamp.proto";
import "google/protobuf/struct.proto";
import "google/protobuf/wrappers.proto";
import "google/protobuf/duration.proto";
enum State { NEW = 0; PAID = 1; }
message Ping {}
// A comment with a brace { and the word message Nothing.
message Order {
  int64 order_id = 1;
  State state = 2;
  map<int32, string> items = 3;
  google.protobuf.Timestamp placed_at = 4;
  optional string note = 5;
  message Line { uint64 sku = 1; repeated sint64 sizes = 2; float weight = 3; bytes code = 4; sfixed32 shift = 5; fixed64 mask = 6; int32 small = 7; }
  repeated Line lines = 6;
  oneof payment { string card = 7; bool cash = 8; }
  google.protobuf.Value extra = 9;
  google.protobuf.Int64Value limit = 10;
  google.protobuf.Duration wait = 11;
  Order parent = 12;
}`

const T = wkt.FieldDescriptorProto_Type
const field = (number, name, type, more = {}) => ({
  number,
  name,
  jsonName: name,
  label: 1,
  ...(typeof type === 'string' ? { type: T.MESSAGE, typeName: type } : { type }),
  ...more,
})
const IMPORTS = [
  wkt.file_google_protobuf_timestamp,
  wkt.file_google_protobuf_struct,
  wkt.file_google_protobuf_wrappers,
  wkt.file_google_protobuf_duration,
]
const descriptor = create(wkt.FileDescriptorProtoSchema, {
  name: 'shop.proto',
  package: 'shop',
  syntax: 'proto3',
  dependency: IMPORTS.map(file => file.proto.name),
  enumType: [
    {
      name: 'State',
      value: [
        { name: 'NEW', number: 0 },
        { name: 'PAID', number: 1 },
      ],
    },
  ],
  messageType: [
    { name: 'Ping' },
    {
      name: 'Order',
      field: [
        field(1, 'order_id', T.INT64),
        field(2, 'state', T.ENUM, { typeName: '.shop.State' }),
        field(3, 'items', '.shop.Order.ItemsEntry', { label: 3 }),
        field(4, 'placed_at', '.google.protobuf.Timestamp'),
        field(5, 'note', T.STRING, { proto3Optional: true, oneofIndex: 1 }),
        field(6, 'lines', '.shop.Order.Line', { label: 3 }),
        field(7, 'card', T.STRING, { oneofIndex: 0 }),
        field(8, 'cash', T.BOOL, { oneofIndex: 0 }),
        field(9, 'extra', '.google.protobuf.Value'),
        field(10, 'limit', '.google.protobuf.Int64Value'),
        field(11, 'wait', '.google.protobuf.Duration'),
        field(12, 'parent', '.shop.Order'),
      ],
      oneofDecl: [{ name: 'payment' }, { name: '_note' }],
      nestedType: [
        {
          name: 'ItemsEntry',
          options: { mapEntry: true },
          field: [field(1, 'key', T.INT32), field(2, 'value', T.STRING)],
        },
        {
          name: 'Line',
          field: [
            field(1, 'sku', T.UINT64),
            field(2, 'sizes', T.SINT64, { label: 3 }),
            field(3, 'weight', T.FLOAT),
            field(4, 'code', T.BYTES),
            field(5, 'shift', T.SFIXED32),
            field(6, 'mask', T.FIXED64),
            field(7, 'small', T.INT32),
          ],
        },
      ],
    },
  ],
})
const registry = createFileRegistry(descriptor, name => IMPORTS.find(file => file.proto.name === name))

export const SHOP_DESCRIPTOR = Buffer.from(toBinary(wkt.FileDescriptorProtoSchema, descriptor)).toString('base64')

/** Values are in Protobuf's own JSON. */
export const encodeShop = (name, json) =>
  Buffer.from(toBinary(registry.getMessage(name), fromJson(registry.getMessage(name), json)))
export const decodeShop = (name, bytes) =>
  toJson(registry.getMessage(name), fromBinary(registry.getMessage(name), bytes))
