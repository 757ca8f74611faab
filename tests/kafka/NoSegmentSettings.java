import java.util.Map;
import org.apache.kafka.common.errors.PolicyViolationException;
import org.apache.kafka.server.policy.CreateTopicPolicy;

/** Refuses topics as managed clusters do. */
public class NoSegmentSettings implements CreateTopicPolicy {
    public void validate(RequestMetadata topic) {
        if (topic.configs().keySet().stream().anyMatch(name -> name.startsWith("segment."))) {
            throw new PolicyViolationException("Segments cannot be configured.");
        }
        if (topic.numPartitions() != null && topic.numPartitions() > 8) {
            throw new PolicyViolationException("Too many partitions.");
        }
    }

    public void configure(Map<String, ?> settings) {}

    public void close() {}
}
