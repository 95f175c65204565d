import java.io.BufferedReader;
import java.io.InputStreamReader;
import java.time.Duration;
import java.util.ArrayList;
import java.util.Collections;
import java.util.Map;
import java.util.concurrent.locks.LockSupport;
import org.apache.kafka.clients.consumer.KafkaConsumer;
import org.apache.kafka.clients.producer.KafkaProducer;
import org.apache.kafka.clients.producer.ProducerRecord;
import org.apache.kafka.common.TopicPartition;
import org.apache.kafka.common.serialization.StringDeserializer;
import org.apache.kafka.common.serialization.StringSerializer;

/**
 * Feeds a topic steadily with the lines of its standard input, and prints how long each result took to be read as
 * committed, in order. A result carries its input's timestamp. Arguments: brokers, input, output, records a second,
 * records to warm up with, records to time.
 */
public class Delay {
  public static void main(String[] arguments) throws Exception {
    var values = new BufferedReader(new InputStreamReader(System.in)).lines().toList();
    int rate = Integer.parseInt(arguments[3]), warm = Integer.parseInt(arguments[4]), timed = Integer.parseInt(arguments[5]);
    var producer = new KafkaProducer<>(Map.<String, Object>of("bootstrap.servers", arguments[0], "linger.ms", 1), new StringSerializer(), new StringSerializer());
    var consumer = new KafkaConsumer<>(Map.<String, Object>of("bootstrap.servers", arguments[0], "isolation.level", "read_committed", "auto.offset.reset", "earliest"), new StringDeserializer(), new StringDeserializer());
    consumer.assign(consumer.partitionsFor(arguments[2]).stream().map(each -> new TopicPartition(arguments[2], each.partition())).toList());
    long started = System.currentTimeMillis();
    new Thread(() -> {
      for (int sent = 0; sent < warm + timed; sent++) {
        long due = started + sent * 1000L / rate;
        LockSupport.parkNanos((due - System.currentTimeMillis()) * 1_000_000);
        producer.send(new ProducerRecord<>(arguments[1], null, due, String.valueOf(sent), values.get(sent % values.size())));
      }
    }).start();
    var delays = new ArrayList<Long>();
    for (long deadline = started + (warm + timed) * 1000L / rate + 5000; System.currentTimeMillis() < deadline; )
      for (var record : consumer.poll(Duration.ofMillis(100)))
        if (record.key() != null && Integer.parseInt(record.key()) >= warm) delays.add(System.currentTimeMillis() - record.timestamp());
    Collections.sort(delays);
    System.out.println(delays);
  }
}
