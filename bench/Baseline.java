import com.fasterxml.jackson.databind.ObjectMapper;
import com.fasterxml.jackson.databind.node.ObjectNode;
import java.io.IOException;
import java.io.UncheckedIOException;
import java.util.Arrays;
import java.util.List;
import java.util.Map;
import java.util.Properties;
import org.apache.kafka.common.serialization.Serdes;
import org.apache.kafka.streams.KafkaStreams;
import org.apache.kafka.streams.StreamsBuilder;
import org.apache.kafka.streams.kstream.Branched;
import org.apache.kafka.streams.kstream.Consumed;
import org.apache.kafka.streams.kstream.Produced;

/** The benchmark's job on Kafka Streams, exactly once. Arguments: brokers, group, input, output, dead letters, issuers. */
public class Baseline {
  static final ObjectMapper MAPPER = new ObjectMapper();

  record Result(byte[] bytes, boolean rejected) {}

  static Result classify(byte[] input, List<Map.Entry<String, String>> prefixes) {
    try {
      var trip = (ObjectNode) MAPPER.readTree(input);
      var number = trip.get("credit_card").textValue();
      var issuer = "n/a";
      if ("CRD".equals(trip.get("payment_type").textValue())) {
        if (number.isEmpty()) return new Result(input, true);
        for (int index = 0; issuer.equals("n/a"); index++) if (number.startsWith(prefixes.get(index).getKey())) issuer = prefixes.get(index).getValue();
      }
      return new Result(MAPPER.writeValueAsBytes(trip.put("credit_card_type", issuer)), false);
    } catch (IOException error) {
      throw new UncheckedIOException(error);
    }
  }

  public static void main(String[] arguments) {
    var prefixes = Arrays.stream(arguments).skip(5).map(entry -> entry.split("=", -1))
        .flatMap(parts -> Arrays.stream(parts[1].split(",")).map(prefix -> Map.entry(prefix, parts[0]))).toList();
    var bytes = Serdes.ByteArray();
    var builder = new StreamsBuilder();
    builder.stream(arguments[2], Consumed.with(bytes, bytes))
        .mapValues(input -> classify(input, prefixes))
        .split()
        .branch((key, result) -> result.rejected(), Branched.withConsumer(rest -> rest.mapValues(Result::bytes).to(arguments[4], Produced.with(bytes, bytes))))
        .defaultBranch(Branched.withConsumer(rest -> rest.mapValues(Result::bytes).to(arguments[3], Produced.with(bytes, bytes))));
    var settings = new Properties();
    settings.putAll(Map.of("bootstrap.servers", arguments[0], "application.id", arguments[1], "processing.guarantee", "exactly_once_v2", "num.stream.threads", 2, "producer.batch.size", 256 * 1024));
    new KafkaStreams(builder.build(), settings).start();
  }
}
