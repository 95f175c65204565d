import com.fasterxml.jackson.databind.JsonNode;
import com.fasterxml.jackson.databind.ObjectMapper;
import com.fasterxml.jackson.databind.node.ObjectNode;
import java.io.IOException;
import java.io.UncheckedIOException;
import java.nio.ByteBuffer;
import java.time.Duration;
import java.util.Arrays;
import java.util.List;
import java.util.Map;
import java.util.Properties;
import org.apache.kafka.common.serialization.Serdes;
import org.apache.kafka.streams.KafkaStreams;
import org.apache.kafka.streams.KeyValue;
import org.apache.kafka.streams.StreamsBuilder;
import org.apache.kafka.streams.kstream.*;

/** The benchmark's jobs on Kafka Streams, exactly once. Arguments: job, state directory, brokers, group, input, output, dead letters, more. */
public class Baseline {
  static final ObjectMapper MAPPER = new ObjectMapper();
  /** Longer than the input. Kafka Streams has one clock for each task, and would otherwise drop records from a backlog. */
  static final Duration GRACE = Duration.ofHours(6);

  record Result(byte[] bytes, boolean rejected) {}

  static JsonNode read(byte[] input) {
    try {
      return MAPPER.readTree(input);
    } catch (IOException error) {
      throw new UncheckedIOException(error);
    }
  }

  static byte[] write(JsonNode value) {
    try {
      return MAPPER.writeValueAsBytes(value);
    } catch (IOException error) {
      throw new UncheckedIOException(error);
    }
  }

  static Result classify(byte[] input, List<Map.Entry<String, String>> prefixes, boolean nested) {
    var trip = read(input);
    var holder = (ObjectNode) (nested ? trip.get("payment") : trip);
    var number = holder.path("credit_card").asText();
    var issuer = "n/a";
    if ("CRD".equals(holder.get("payment_type").textValue())) {
      if (number.isEmpty()) return new Result(input, true);
      for (int index = 0; issuer.equals("n/a"); index++) if (number.startsWith(prefixes.get(index).getKey())) issuer = prefixes.get(index).getValue();
    }
    holder.put("credit_card_type", issuer);
    return new Result(write(trip), false);
  }

  static byte[] totals(long count, long sum) {
    return ByteBuffer.allocate(16).putLong(count).putLong(sum).array();
  }

  public static void main(String[] arguments) {
    String job = arguments[0], input = arguments[4], output = arguments[5], dead = arguments[6];
    var bytes = Serdes.ByteArray();
    var text = Serdes.String();
    var builder = new StreamsBuilder();
    var records = builder.stream(input, Consumed.with(bytes, bytes));
    if (job.equals("window")) {
      records.map((key, value) -> {
            var trip = read(value);
            return KeyValue.pair(trip.get(arguments[7]).asText(), totals(1, trip.get("trip_time_in_secs").asLong()));
          })
          .groupByKey(Grouped.with(text, bytes))
          .windowedBy(TimeWindows.ofSizeAndGrace(Duration.ofMinutes(1), GRACE))
          .emitStrategy(EmitStrategy.onWindowClose())
          .reduce((a, b) -> totals(ByteBuffer.wrap(a).getLong(0) + ByteBuffer.wrap(b).getLong(0), ByteBuffer.wrap(a).getLong(8) + ByteBuffer.wrap(b).getLong(8)))
          .toStream()
          .map((window, total) -> KeyValue.pair(window.key(), write(MAPPER.createObjectNode().put("start", window.window().start()).put("count", ByteBuffer.wrap(total).getLong(0)).put("sum", ByteBuffer.wrap(total).getLong(8)))))
          .to(output, Produced.with(text, bytes));
    } else if (job.equals("join")) {
      KeyValueMapper<byte[], byte[], String> id = (key, value) -> read(value).get("id").asText();
      ValueJoiner<byte[], byte[], byte[]> pair = (left, right) -> ByteBuffer.allocate(left.length + right.length + 18).put("{\"left\":".getBytes()).put(left).put(",\"right\":".getBytes()).put(right).put((byte) '}').array();
      records.selectKey(id)
          .join(builder.stream(arguments[7], Consumed.with(bytes, bytes)).selectKey(id), pair, JoinWindows.ofTimeDifferenceAndGrace(Duration.ofSeconds(1), GRACE), StreamJoined.with(text, bytes, bytes))
          .to(output, Produced.with(text, bytes));
    } else {
      var prefixes = Arrays.stream(arguments).skip(7).map(entry -> entry.split("=", -1))
          .flatMap(parts -> Arrays.stream(parts[1].split(",")).map(prefix -> Map.entry(prefix, parts[0]))).toList();
      records.mapValues(value -> classify(value, prefixes, job.equals("nested")))
          .split()
          .branch((key, result) -> result.rejected(), Branched.withConsumer(rest -> rest.mapValues(Result::bytes).to(dead, Produced.with(bytes, bytes))))
          .defaultBranch(Branched.withConsumer(rest -> rest.mapValues(Result::bytes).to(output, Produced.with(bytes, bytes))));
    }
    var settings = new Properties();
    settings.putAll(Map.of("bootstrap.servers", arguments[2], "application.id", arguments[3], "state.dir", arguments[1], "processing.guarantee", "exactly_once_v2", "num.stream.threads", 2, "producer.batch.size", 256 * 1024));
    settings.putAll(job.equals("delay")
        ? Map.of("commit.interval.ms", 10, "producer.linger.ms", 0, "poll.ms", 5)
        : Map.of("commit.interval.ms", 500, "statestore.cache.max.bytes", 64 << 20));
    new KafkaStreams(builder.build(), settings).start();
  }
}
