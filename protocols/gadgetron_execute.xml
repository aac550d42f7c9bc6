<?xml version="1.0" encoding="UTF-8"?>
<!-- A Gadgetron chain that starts recon-server as a Python gadget. It needs recon-server[gadgetron]. -->
<configuration>
  <version>2</version>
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
