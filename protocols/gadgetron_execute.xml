<?xml version="1.0" encoding="UTF-8"?>
<!-- A Gadgetron chain that starts recon-server for each scan.
     Gadgetron's own Python cannot import it: install gadgetron_launcher.py as that file says. -->
<configuration>
  <version>2</version>
  <!-- Between Gadgetron and its client. The external node has its own, by default. -->
  <readers>
    <reader>
      <dll>gadgetron_core_readers</dll>
      <classname>AcquisitionReader</classname>
    </reader>
    <reader>
      <dll>gadgetron_core_readers</dll>
      <classname>WaveformReader</classname>
    </reader>
  </readers>
  <writers>
    <writer>
      <dll>gadgetron_core_writers</dll>
      <classname>ImageWriter</classname>
    </writer>
  </writers>
  <stream>
    <!-- Gadgetron keeps the noise scans that were sent to it, so it does the whitening. -->
    <gadget>
      <dll>gadgetron_mricore</dll>
      <classname>NoiseAdjustGadget</classname>
    </gadget>
    <!-- AcquisitionAccumulateTriggerGadget and BucketToBufferGadget may come here, but are not needed. -->
    <external>
      <execute name="recon_server.transports.gadget" target="reconstruct" type="python"/>
      <configuration>
        <property name="protocol" value="auto"/>
        <property name="whiten" value="false"/>
      </configuration>
    </external>
  </stream>
</configuration>
