import com.fasterxml.jackson.databind.JsonNode;
import com.fasterxml.jackson.databind.ObjectMapper;
import java.io.*;
import java.nio.charset.StandardCharsets;
import java.time.Duration;
import java.util.*;
import java.util.concurrent.Future;
import org.apache.avro.Schema;
import org.apache.avro.file.*;
import org.apache.avro.generic.*;
import org.apache.avro.io.*;
import org.apache.kafka.clients.admin.*;
import org.apache.kafka.clients.consumer.*;
import org.apache.kafka.clients.producer.*;
import org.apache.kafka.common.*;
import org.apache.kafka.common.acl.*;
import org.apache.kafka.common.config.ConfigResource;
import org.apache.kafka.common.quota.*;
import org.apache.kafka.common.resource.*;
import org.apache.kafka.common.serialization.*;

/**
 * Kafka's and Avro's own Java libraries, as the independent writer and judge for the tests. It answers each line of JSON
 * on its standard input with one on its output. Bytes travel as ISO-8859-1 text.
 */
public class Client {
  static final ObjectMapper JSON = new ObjectMapper();
  static final Map<String, KafkaProducer<byte[], byte[]>> producers = new HashMap<>();
  /** A look-up that was aimed at a dead broker waits out its whole timeout, so that is short, and callers try again. */
  static final int LOOKUP_MS = 15_000;
  static String brokers;
  static Admin admin;
  static KafkaConsumer<byte[], byte[]> member;

  public static void main(String[] arguments) throws Exception {
    brokers = arguments[0];
    var in = new BufferedReader(new InputStreamReader(System.in, StandardCharsets.UTF_8));
    var out = new PrintStream(new FileOutputStream(FileDescriptor.out), true, StandardCharsets.UTF_8);
    System.setOut(System.err);
    for (String line; (line = in.readLine()) != null; ) {
      var reply = new HashMap<String, Object>();
      try {
        reply.put("result", handle(JSON.readTree(line)));
      } catch (Exception error) {
        reply.put("error", error.toString());
      }
      out.println(JSON.writeValueAsString(reply));
    }
    Runtime.getRuntime().halt(0);
  }

  static Object handle(JsonNode call) throws Exception {
    String topic = call.path("topic").asText();
    int number = call.path("number").asInt();
    switch (call.get("do").asText()) {
      case "brokers": return admin().describeCluster(new DescribeClusterOptions().timeoutMs(1000)).nodes().get().size();
      case "create": return admin().createTopics(List.of(new NewTopic(topic, Optional.of(number), Optional.empty()).configs(strings(call.path("config"))))).all().get();
      case "delete": return admin().deleteTopics(List.of(topic)).all().get();
      case "grow": return admin().createPartitions(Map.of(topic, NewPartitions.increaseTo(number))).all().get();
      case "trim": return admin().deleteRecords(Map.of(new TopicPartition(topic, 0), RecordsToDelete.beforeOffset(number))).all().get();
      case "configure": return configure(topic, strings(call.get("config")));
      case "allow": return allow(call);
      case "quota": return quota(call.get("client").asText(), number);
      case "inSync": return inSync(number);
      case "ends": return ends(topic).values().stream().mapToLong(end -> end).sum();
      case "committed": return admin().listConsumerGroupOffsets(call.get("group").asText(), new ListConsumerGroupOffsetsOptions().timeoutMs(LOOKUP_MS)).partitionsToOffsetAndMetadata().get().entrySet().stream().filter(each -> each.getValue() != null && (!call.has("topic") || each.getKey().topic().equals(topic))).mapToLong(each -> each.getValue().offset()).sum();
      case "move": return admin().alterConsumerGroupOffsets(call.get("group").asText(), Map.of(new TopicPartition(topic, call.path("partition").asInt()), new OffsetAndMetadata(number, call.path("metadata").asText("")))).all().get();
      case "metadata": return admin().listConsumerGroupOffsets(call.get("group").asText()).partitionsToOffsetAndMetadata().get().get(new TopicPartition(topic, call.path("partition").asInt())).metadata();
      case "join": return join(call.get("group").asText(), topic);
      case "leave": member.close(); return null;
      case "groups": return admin().listConsumerGroups().all().get().stream().map(group -> group.groupId()).toList();
      case "transactions": return admin().listTransactions().all().get().stream().map(TransactionListing::transactionalId).toList();
      case "send": return send(call, topic);
      case "transaction": return transaction(call, topic, number);
      case "read": return read(topic);
      case "count": return consume(topic, record -> {});
      case "avroEncode": return avroEncode(call);
      case "avroDecode": return avroText(new GenericDatumReader<>(schema(call)).read(null, DecoderFactory.get().binaryDecoder(bytes(call.get("bytes")), null)), schema(call));
      case "avroWriteFile": return avroWriteFile(call);
      case "avroReadFile": return avroReadFile(call);
      default: throw new IllegalArgumentException(call.get("do").asText());
    }
  }

  static Admin admin() {
    return admin != null ? admin : (admin = Admin.create(Map.of("bootstrap.servers", brokers)));
  }

  static Map<String, String> strings(JsonNode fields) {
    var map = new HashMap<String, String>();
    fields.fieldNames().forEachRemaining(name -> map.put(name, fields.get(name).asText()));
    return map;
  }

  static byte[] bytes(JsonNode text) {
    return text == null || text.isNull() ? null : text.asText().getBytes(StandardCharsets.ISO_8859_1);
  }

  static String text(byte[] bytes) {
    return bytes == null ? null : new String(bytes, StandardCharsets.ISO_8859_1);
  }

  /** Polls as a member under the new group protocol, and gives how many partitions it has. */
  static int join(String group, String topic) {
    if (member == null) {
      member = new KafkaConsumer<>(Map.of("bootstrap.servers", brokers, "group.id", group, "group.protocol", "consumer", "enable.auto.commit", false), new ByteArrayDeserializer(), new ByteArrayDeserializer());
      member.subscribe(List.of(topic));
    }
    member.poll(Duration.ofMillis(50));
    return member.assignment().size();
  }

  static Object configure(String topic, Map<String, String> config) throws Exception {
    Collection<AlterConfigOp> changes = config.entrySet().stream().map(each -> new AlterConfigOp(new ConfigEntry(each.getKey(), each.getValue()), AlterConfigOp.OpType.SET)).toList();
    return admin().incrementalAlterConfigs(Map.of(new ConfigResource(ConfigResource.Type.TOPIC, topic), changes)).all().get();
  }

  static Object allow(JsonNode call) throws Exception {
    var pattern = new ResourcePattern(ResourceType.fromString(call.get("type").asText()), call.get("name").asText(), PatternType.fromString(call.get("pattern").asText()));
    var entry = new AccessControlEntry("User:" + call.get("user").asText(), "*", AclOperation.fromString(call.get("operation").asText()), AclPermissionType.ALLOW);
    return admin().createAcls(List.of(new AclBinding(pattern, entry))).all().get();
  }

  static Object quota(String client, double bytesPerSecond) throws Exception {
    var entity = new ClientQuotaEntity(Map.of(ClientQuotaEntity.CLIENT_ID, client));
    return admin().alterClientQuotas(List.of(new ClientQuotaAlteration(entity, List.of(new ClientQuotaAlteration.Op("producer_byte_rate", bytesPerSecond))))).all().get();
  }

  static boolean inSync(int copies) throws Exception {
    var names = admin().listTopics(new ListTopicsOptions().listInternal(true)).names().get();
    return admin().describeTopics(names).allTopicNames().get().values().stream().flatMap(each -> each.partitions().stream()).allMatch(each -> each.isr().size() == copies);
  }

  static Map<TopicPartition, Long> ends(String topic) throws Exception {
    var wanted = new HashMap<TopicPartition, OffsetSpec>();
    for (var each : admin().describeTopics(List.of(topic)).allTopicNames().get().get(topic).partitions()) wanted.put(new TopicPartition(topic, each.partition()), OffsetSpec.latest());
    var ends = new HashMap<TopicPartition, Long>();
    admin().listOffsets(wanted, new ListOffsetsOptions().timeoutMs(LOOKUP_MS)).all().get().forEach((partition, found) -> ends.put(partition, found.offset()));
    return ends;
  }

  static KafkaProducer<byte[], byte[]> producer(JsonNode config) {
    return producers.computeIfAbsent(config.toString(), key -> {
      var settings = new HashMap<String, Object>(Map.of("bootstrap.servers", brokers, "linger.ms", 50, "batch.size", 65536));
      settings.putAll(strings(config));
      var producer = new KafkaProducer<>(settings, new ByteArraySerializer(), new ByteArraySerializer());
      if (settings.containsKey("transactional.id")) producer.initTransactions();
      return producer;
    });
  }

  /** Gives the partitions that the records of the first round went to. */
  static Object send(JsonNode call, String topic) throws Exception {
    var producer = producer(call.path("config"));
    var records = new ArrayList<ProducerRecord<byte[], byte[]>>();
    for (var each : call.get("records")) {
      var record = new ProducerRecord<>(topic, each.has("partition") ? each.get("partition").asInt() : null, each.has("timestamp") ? each.get("timestamp").asLong() : null, bytes(each.get("key")), bytes(each.get("value")));
      for (var header : each.path("headers")) record.headers().add(header.get(0).asText(), bytes(header.get(1)));
      records.add(record);
    }
    var sent = new ArrayList<Future<RecordMetadata>>();
    for (var record : records) sent.add(producer.send(record));
    // Timestamps move on with each round, by a millisecond for each record.
    for (long round = 1; round < call.path("rounds").asInt(1); round++)
      for (var r : records) producer.send(r.timestamp() == null ? r : new ProducerRecord<>(topic, r.partition(), r.timestamp() + round * records.size(), r.key(), r.value()));
    producer.flush();
    var partitions = new ArrayList<Integer>();
    for (var each : sent) partitions.add(each.get().partition());
    return partitions;
  }

  @SuppressWarnings("removal")
  static Object transaction(JsonNode call, String topic, int offset) {
    var producer = producer(call.get("config"));
    switch (call.get("step").asText()) {
      case "begin" -> producer.beginTransaction();
      case "commit" -> producer.commitTransaction();
      case "abort" -> producer.abortTransaction();
      default -> producer.sendOffsetsToTransaction(Map.of(new TopicPartition(topic, 0), new OffsetAndMetadata(offset)), new ConsumerGroupMetadata(call.get("group").asText()));
    }
    return null;
  }

  /** Visits and counts every committed record up to the last stable offset. */
  static long consume(String topic, java.util.function.Consumer<ConsumerRecord<byte[], byte[]>> visit) throws Exception {
    var settings = Map.<String, Object>of("bootstrap.servers", brokers, "isolation.level", "read_committed", "fetch.max.wait.ms", 10, "max.poll.records", 10000, "auto.offset.reset", "earliest", "allow.auto.create.topics", false);
    long count = 0;
    try (var consumer = new KafkaConsumer<>(settings, new ByteArrayDeserializer(), new ByteArrayDeserializer())) {
      var ends = consumer.endOffsets(ends(topic).keySet());
      consumer.assign(ends.keySet());
      while (ends.keySet().stream().anyMatch(partition -> consumer.position(partition) < ends.get(partition))) {
        var records = consumer.poll(Duration.ofMillis(20));
        records.forEach(visit);
        count += records.count();
      }
    }
    return count;
  }

  /** Partition by partition. */
  static Object read(String topic) throws Exception {
    var found = new ArrayList<Map<String, Object>>();
    consume(topic, record -> {
      var headers = new ArrayList<String[]>();
      for (var header : record.headers()) headers.add(new String[] {header.key(), text(header.value())});
      var each = new HashMap<String, Object>(Map.of("partition", record.partition(), "offset", record.offset(), "timestamp", record.timestamp(), "headers", headers));
      each.put("key", text(record.key()));
      each.put("value", text(record.value()));
      found.add(each);
    });
    found.sort(Comparator.comparing(each -> (Integer) each.get("partition")));
    return found;
  }

  static Schema schema(JsonNode call) {
    return new Schema.Parser().parse(call.get("schema").toString());
  }

  /** Values are in Avro's own JSON encoding. */
  static Object avroValue(String json, Schema schema) throws IOException {
    return new GenericDatumReader<>(schema).read(null, DecoderFactory.get().jsonDecoder(schema, json));
  }

  static String avroText(Object value, Schema schema) throws IOException {
    var out = new ByteArrayOutputStream();
    var encoder = EncoderFactory.get().jsonEncoder(schema, out);
    new GenericDatumWriter<>(schema).write(value, encoder);
    encoder.flush();
    return out.toString(StandardCharsets.UTF_8);
  }

  static String avroEncode(JsonNode call) throws IOException {
    var out = new ByteArrayOutputStream();
    new GenericDatumWriter<>(schema(call)).write(avroValue(call.get("json").asText(), schema(call)), EncoderFactory.get().directBinaryEncoder(out, null));
    return text(out.toByteArray());
  }

  static Object avroWriteFile(JsonNode call) throws IOException {
    try (var writer = new DataFileWriter<Object>(new GenericDatumWriter<>()).setCodec(CodecFactory.fromString(call.get("codec").asText())).setSyncInterval(256)) {
      writer.create(schema(call), new File(call.get("path").asText()));
      for (var json : call.get("values")) writer.append(avroValue(json.asText(), schema(call)));
    }
    return null;
  }

  static Object avroReadFile(JsonNode call) throws IOException {
    try (var reader = new DataFileReader<Object>(new File(call.get("path").asText()), new GenericDatumReader<>())) {
      var values = new ArrayList<String>();
      for (var value : reader) values.add(avroText(value, reader.getSchema()));
      return Map.of("codec", reader.getMetaString("avro.codec"), "values", values);
    }
  }
}
