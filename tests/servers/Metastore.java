import java.net.InetSocketAddress;
import org.apache.hadoop.hive.conf.HiveConf;
import org.apache.hadoop.hive.metastore.HiveMetaStore;
import org.apache.hadoop.hive.metastore.api.ThriftHiveMetastore;
import org.apache.thrift.server.TThreadPoolServer;
import org.apache.thrift.transport.TServerSocket;

/** Hive's metastore on one address. Its own main listens on all of them. */
public final class Metastore {
  private Metastore() {}

  public static void main(String[] arguments) throws Exception {
    var handler = HiveMetaStore.newRetryingHMSHandler("tests", new HiveConf(), false);
    var address = new InetSocketAddress(arguments[0], Integer.parseInt(arguments[1]));
    var options = new TThreadPoolServer.Args(new TServerSocket(address));
    new TThreadPoolServer(options.processor(new ThriftHiveMetastore.Processor<>(handler))).serve();
  }
}
